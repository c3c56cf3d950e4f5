import os

from common import load_params, read_rows

style = load_params()["plot"]
rows = read_rows("reports/residuals.csv")
dots = [
    f'<circle cx="{position * style["width"] // len(rows)}" cy="{100 - int(row["error"])}" r="2"/>'
    for position, row in enumerate(rows)
]
os.makedirs("reports/figures", exist_ok=True)
with open("reports/figures/residuals.svg", "w") as file:
    file.write(
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{style["width"]}" height="200" fill="{style["colour"]}">'
    )
    file.write("".join(dots) + "</svg>\n")
