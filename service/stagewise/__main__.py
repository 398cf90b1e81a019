from stagewise.cli import app

app(prog_name="stagewise")
