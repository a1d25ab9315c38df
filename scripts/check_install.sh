#!/usr/bin/env bash
# Installs the project into a new environment, makes it read-only, and runs every command from an empty folder.
#   scripts/check_install.sh [wheel|sdist|git] [--fresh|--quick]
# Dependencies are borrowed from .venv, unless --fresh installs them too.
# --quick only checks that the configs, the bundled model and the templates came along.
source "$(dirname "$0")/setup.sh"
project=$PWD
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT

case ${1:-wheel} in
    wheel | sdist) python -m build "--${1:-wheel}" --outdir "$work/dist" >/dev/null 2>&1; source=$(echo "$work"/dist/*) ;;
    git) source="git+file://$project" ;;
    *) echo "usage: $0 [wheel|sdist|git] [--fresh|--quick]" >&2; exit 2 ;;
esac

"${PYTHON:-python}" -m venv "$work/env"
packages='import sysconfig; print(sysconfig.get_path("purelib"))'
if [ "${2:-}" = --fresh ]; then
    "$work/env/bin/pip" install --quiet "$(grep '^torch==' constraints.txt)" "$source"
else
    "$work/env/bin/pip" install --quiet --no-deps "$source"
    python -c "$packages" > "$("$work/env/bin/python" -c "$packages")/borrowed.pth"
fi
chmod -R a-w "$work/env"

mkdir "$work/empty"
cd "$work/empty"
export PATH="$work/env/bin:$PATH" WANDB_MODE=offline XDG_CACHE_HOME="$work/cache"
as_user=()  # root ignores file modes unless it gives that right up
if [ "$(id -u)" = 0 ] && setpriv --bounding-set=-dac_override --inh-caps=-dac_override true 2>/dev/null; then
    as_user=(setpriv --bounding-set=-dac_override --inh-caps=-dac_override)
fi
gnn-lse() { "${as_user[@]}" "$work/env/bin/gnn-lse" "$@"; }
python -c 'import sys, gnn_lse; sys.exit(not gnn_lse.__file__.startswith(sys.prefix))'
python -c 'from gnn_lse.io.model_file import model_path; assert model_path("pretrained").is_file()'
gnn-lse train --cfg job >/dev/null
gnn-lse solve "$project/examples/town.m" --scenarios "$project/examples/scenarios.csv" --model general --out solved --report
test -s solved/bus.csv -a -s solved/report.html
if [ "${2:-}" = --quick ]; then exit; fi
gnn-lse train budget=smoke hydra.run.dir=run
gnn-lse contingency ieee14
gnn-lse solve ieee118 --model pretrained
gnn-lse opf ieee14 --out optimal --report
gnn-lse generate case=ieee14 task=opf data.samples=50 out=set
gnn-lse evaluate model_file=run refine=none evaluation.suites=test hydra.run.dir=again
gnn-lse train case=ieee9 model=mlp_dispatch budget=smoke evaluation.suites=test hydra.run.dir=dispatch
gnn-lse dispatch ieee9 --model dispatch/model.safetensors --audit 1
gnn-lse report run
test -s run/report.html -a -s optimal/report.html
echo "The ${1:-wheel} install works on $(python --version)."
