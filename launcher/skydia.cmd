@echo off
rem Skyline starts this file. It finds a Python and hands over to launch.py.
rem Paths stay in quotes and out of brackets, since they may hold spaces, ampersands or brackets.
setlocal DisableDelayedExpansion
rem The versions for which every pinned package has a Windows wheel, best first
set "VERSIONS=3.13 3.12 3.11"
set "SKYDIA_CHECK=import sys; sys.exit(sys.hexversion < 0x030B0000 or 'AMD64' not in sys.version)"

set "SKYDIA_FOUND=%~dp0python\python.exe"
set "SKYDIA_FLAG="
if exist "%SKYDIA_FOUND%" goto run
if not defined SKYDIA_PYTHON goto search
set "SKYDIA_FOUND=%SKYDIA_PYTHON:"=%"
call :check && goto run
echo SKYDIA_PYTHON does not name a 64-bit Python 3.11 or newer: correct or remove that variable.
exit /b 2

:search
for %%V in (%VERSIONS%) do call :version %%V && goto run
set "SKYDIA_FOUND=py"
set "SKYDIA_FLAG=-3"
call :check && goto run
set "SKYDIA_FOUND=python"
set "SKYDIA_FLAG="
call :check && goto run
for %%V in (3.14 3.15) do call :version %%V && goto run
for %%D in (miniforge3 miniconda3 anaconda3) do call :conda %%D && goto run
for /f "tokens=1" %%V in ("%VERSIONS%") do set "BEST=%%V"
echo SkyDIA needs Python: install Python %BEST%, 64-bit, from https://www.python.org/downloads/windows/ "for this user only", which takes no administrator rights, and choose the menu item again.
exit /b 2

:run
rem -I and -S keep the user's own packages and Python variables out.
"%SKYDIA_FOUND%" %SKYDIA_FLAG% -I -S -u -X utf8 "%~dp0launch.py" %*
exit /b %errorlevel%

rem Skyline keeps the PATH that it started with, so look in the usual folders too.
:version
set "SKYDIA_FOUND=py"
set "SKYDIA_FLAG=-%1"
call :check && exit /b 0
set "SKYDIA_FLAG="
set "DIGITS=%1"
set "DIGITS=%DIGITS:.=%"
set "SKYDIA_FOUND=%LOCALAPPDATA%\Programs\Python\Python%DIGITS%\python.exe"
call :check && exit /b 0
set "SKYDIA_FOUND=%LOCALAPPDATA%\Python\pythoncore-%1-64\python.exe"
call :check && exit /b 0
set "SKYDIA_FOUND=%ProgramFiles%\Python%DIGITS%\python.exe"
goto check

:conda
set "SKYDIA_FOUND=%USERPROFILE%\%1\python.exe"

:check
"%SKYDIA_FOUND%" %SKYDIA_FLAG% -c "%SKYDIA_CHECK%" <nul >nul 2>&1
exit /b %errorlevel%
