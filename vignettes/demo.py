"""Fit the ozone data, print the report and save the figure. `make demo` runs this."""

from nonparsel import datasets, fit

result = fit("ozone ~ s(.)", data=datasets.load_ozone())
print(result.summary())
result.plot(bands=True).savefig("ozone.png", dpi=110)
print("Saved the figure as ozone.png")
