"""Plays Skyline and its user on the Windows side of check_wine.py. Standard library only.

It starts one menu item as Skyline would, serves the document over real named pipes, answers the
Open dialog, closes Notepad, and then saves the document.
"""

import ctypes
import json
import subprocess
import sys
import threading
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

from skyline_pipes import Window
from skyline_stand_in import Files, Skyline

WM_SETTEXT, WM_CLOSE, WM_COMMAND, OK_BUTTON = 0x0C, 0x10, 0x111, 1
NAME_BOXES = 0x47C, 0x480  # of the Open dialog, with and without a list of recent names
user32 = ctypes.windll.user32


def answer_dialog(title, text):
    while not (dialog := user32.FindWindowW(None, title)) or not user32.IsWindowVisible(dialog):
        time.sleep(0.5)
    time.sleep(2)
    for box in filter(None, (user32.GetDlgItem(dialog, number) for number in NAME_BOXES)):
        user32.SendMessageW(box, WM_SETTEXT, 0, text)
    user32.PostMessageW(dialog, WM_COMMAND, OK_BUTTON, 0)


def close_notepad():
    for _ in range(60):
        title, window = ctypes.create_unicode_buffer(300), user32.FindWindowW("Notepad", None)
        if window and user32.GetWindowTextW(window, title, 300) and "skydia" in title.value:
            print("Notepad showed", title.value)
            return user32.PostMessageW(window, WM_CLOSE, 0, 0)
        time.sleep(0.5)
    return None


def launch(job):
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    tool = subprocess.Popen(job["command_line"], encoding="utf-8", **streams)
    # Wine's desktop inherits the output of a tool that opens a dialog, so its end may never come.
    echo = threading.Thread(target=lambda: sys.stdout.writelines(tool.stdout), daemon=True)
    echo.start()
    tool.wait()
    echo.join(3)
    return tool.returncode


def main(job):
    for answer in job["answers"].items():
        threading.Thread(target=answer_dialog, args=answer, daemon=True).start()
    if job["connection"]:
        path = Path(job["document"])
        window = Window(Skyline({}, Files()[path].reopened()), path, job["connection"], job["json"])
        with window.serving(lambda name: rf"\\.\pipe\{name}"):
            code = launch(job)
        Files()[path] = window.skyline.document
    else:
        code = launch(job)
    if "menu settings" in job["command_line"] or "menu check" in job["command_line"]:
        close_notepad()
    return code


if __name__ == "__main__":
    sys.exit(main(json.loads(sys.argv[1])))
