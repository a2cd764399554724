# Sourced by test.sh and demo.sh from the checkout's root. PYTHON picks the interpreter.

# install_wheel FOLDER EXTRA: builds the wheel and installs it with an extra into the
# virtual environment FOLDER, which is made if need be and left active.
install_wheel() {
  local environment=$PWD/$1 extra=$2
  if [[ ! -x $environment/bin/pip ]]; then
    "${PYTHON:-python3}" -m venv "$environment"
  fi
  source "$environment/bin/activate"
  # Bytecode is written on first use. Without it, every command starts seconds later.
  unset PYTHONPATH PYTHONDONTWRITEBYTECODE
  export PIP_DISABLE_PIP_VERSION_CHECK=1

  # setuptools never prunes build/, so building in place could ship a deleted module.
  local stage=$environment/stage
  rm -rf "$stage"
  mkdir "$stage"
  cp -R README.md pyproject.toml setup.py configs snmjax "$stage"
  pip wheel --quiet --no-deps --wheel-dir="$stage/dist" "$stage"
  local wheels=("$stage"/dist/snmjax-*.whl)
  pip install --quiet --no-deps --force-reinstall "${wheels[0]}"
  pip install --quiet --no-compile "${wheels[0]}[$extra]"
}
