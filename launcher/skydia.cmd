@echo off
rem Skyline starts this file. It finds a Python and hands over to launch.py.
rem Paths stay in quotes and out of brackets, since they may hold spaces, ampersands or brackets.
setlocal DisableDelayedExpansion
rem The versions for which every pinned package has a Windows wheel, best first
set "VERSIONS=3.13 3.12 3.11"
set "SKYDIA_CHECK=import sys; sys.exit(sys.hexversion < 0x030B0000 or 'AMD64' not in sys.version)"

set "SKYDIA_FOUND="
set "SKYDIA_FLAG="
if exist "%~dp0python\python.exe" set "SKYDIA_FOUND=%~dp0python\python.exe"
if defined SKYDIA_FOUND goto run
if not defined SKYDIA_PYTHON goto search
set "SKYDIA_TRY=%SKYDIA_PYTHON:"=%"
call :try
if defined SKYDIA_FOUND goto run
echo SKYDIA_PYTHON does not name a 64-bit Python 3.11 or newer: correct or remove that variable.
exit /b 2

:search
for %%V in (%VERSIONS%) do call :version %%V
for %%P in (python py) do call :program %%P
call :version 3.14
for %%D in (miniforge3 miniconda3 anaconda3) do call :conda %%D
if defined SKYDIA_FOUND goto run
echo SkyDIA needs Python: install Python %VERSIONS:~0,4%, 64-bit, from https://www.python.org/downloads/windows/ (for yourself only, which takes no administrator rights) and choose the menu item again.
exit /b 2

:run
rem -I and -S keep the user's own packages and Python variables out.
"%SKYDIA_FOUND%" %SKYDIA_FLAG% -I -S -u -X utf8 "%~dp0launch.py" %*
exit /b %errorlevel%

rem Skyline keeps the PATH that it started with, so look in the usual folders too.
:version
call :program py -%1
set "DIGITS=%1"
set "DIGITS=%DIGITS:.=%"
set "SKYDIA_TRY=%LOCALAPPDATA%\Programs\Python\Python%DIGITS%\python.exe"
call :try
set "SKYDIA_TRY=%LOCALAPPDATA%\Python\pythoncore-%1-64\python.exe"
call :try
set "SKYDIA_TRY=%ProgramFiles%\Python%DIGITS%\python.exe"
call :try
exit /b

:conda
set "SKYDIA_TRY=%USERPROFILE%\%1\python.exe"
call :try
exit /b

:program
set "SKYDIA_TRY=%1"
call :try %2
exit /b

rem The first Python that passes the check is kept.
:try
if defined SKYDIA_FOUND exit /b
"%SKYDIA_TRY%" %1 -c "%SKYDIA_CHECK%" <nul >nul 2>&1
if not "%errorlevel%"=="0" exit /b
set "SKYDIA_FOUND=%SKYDIA_TRY%"
set "SKYDIA_FLAG=%1"
exit /b
