@echo off
rem Skyline starts this file. It finds Python 3.11 or newer and hands over to launch.py.
setlocal
set "CHECK=import sys; sys.exit(sys.version_info < (3, 11))"
set "PYTHON=py -3"
%PYTHON% -c "%CHECK%" >nul 2>&1 && goto run
set "PYTHON=python"
%PYTHON% -c "%CHECK%" >nul 2>&1 && goto run
echo SkyDIA needs Python 3.11 or newer: install it from https://www.python.org/downloads/ and try again.
exit /b 2
:run
%PYTHON% -u -X utf8 "%~dp0launch.py" %*
exit /b %errorlevel%
