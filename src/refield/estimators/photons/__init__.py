"""D3PO (Selig and Ensslin 2015): diffuse and point-like flux from photon counts."""
