"""Fit the ozone data, print the report and save the figure. `make demo` runs this."""

from nonparsel import datasets, fit

formula = "ozone ~ s(temperature) + s(humidity) + s(inversion_height) + s(wind)"
result = fit(formula, data=datasets.load_ozone())
print(result.summary())
result.plot(bands=True).savefig("ozone.png", dpi=80)
print("Saved the figure as ozone.png")
