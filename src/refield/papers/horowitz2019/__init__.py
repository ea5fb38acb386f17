"""Horowitz, Seljak and Aslanyan (2019), JCAP 10, 035: optimal maps and band powers."""
