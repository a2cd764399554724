# Sourced by test.sh and demo.sh from the checkout's root. PYTHON picks the interpreter.

# Bytecode is written on first use. Without it, every command starts seconds later.
unset PYTHONPATH PYTHONDONTWRITEBYTECODE
export PIP_DISABLE_PIP_VERSION_CHECK=1

# activate FOLDER: enters the virtual environment FOLDER, which is made if need be.
activate() {
  [[ -x $1/bin/pip ]] || "${PYTHON:-python3}" -m venv "$1"
  source "$1/bin/activate"
}

# install_copy PATH...: builds the package that these files make up, installs it without
# its dependencies, and leaves the wheel's path in $wheel.
install_copy() {
  # setuptools never prunes build/, so building in place could ship a deleted module.
  local stage=$VIRTUAL_ENV/stage
  rm -rf "$stage"
  mkdir "$stage"
  cp -R "$@" "$stage"
  rm -rf "$stage/build"
  pip wheel --quiet --no-deps --wheel-dir="$stage/dist" "$stage"
  wheel=$(echo "$stage"/dist/*.whl)
  pip install --quiet --no-deps --force-reinstall "$wheel"
}

# install_wheel FOLDER EXTRA: installs snmjax with an extra, and leaves FOLDER active.
install_wheel() {
  activate "$1"
  install_copy README.md pyproject.toml setup.py configs snmjax
  pip install --quiet --no-compile "$wheel[$2]"
}
