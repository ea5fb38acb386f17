from .maps import ColourScale as ColourScale
from .maps import Panel as Panel
from .maps import map_figure as map_figure
from .quick_looks import quick_look as quick_look
from .style import journal_style as journal_style
from .style import save_figure as save_figure
