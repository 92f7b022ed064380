"""What all tests of the console share. URL, KEY and FILES come from the environment.

FILES is a folder with the pictures, clips and models that a test uses.
"""

import os
import shutil
import signal
import unittest
from pathlib import Path

import httpx
from playwright.sync_api import expect, sync_playwright

URL, KEY, FILES = os.environ["URL"], os.environ["KEY"], Path(os.environ["FILES"])
API = httpx.Client(base_url=URL, headers={"authorization": f"Bearer {KEY}"}, timeout=120)
MARKUP = "<img src=x onerror=alert(1)>"
DESKTOP = {"width": 1280, "height": 860}
expect.set_options(timeout=90_000)


def get(path):
    return API.get(path).raise_for_status().json()


def post(path, **fields):
    reply = API.post(path, json=fields).raise_for_status()
    return reply.json() if reply.content else None


def send(path, name):
    return API.post(path, content=(FILES / name).read_bytes()).raise_for_status().json()


class Console(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        chromium = cls.enterClassContext(sync_playwright()).chromium
        cls.browser = chromium.launch(executable_path=shutil.which("chromium"))

    def setUp(self):
        # A script that the page evaluates has no time limit of its own.
        signal.alarm(0 if "SCREENSHOTS" in os.environ else 400)
        self.page = self.browser.new_page(viewport=DESKTOP, has_touch=True, locale="en-GB")
        self.addCleanup(self.page.close)
        self.page.set_default_timeout(90_000)
        self.faults, self.questions, self.agrees = [], [], True
        self.page.on("pageerror", lambda error: self.faults.append(error.stack))
        self.page.on("console", self.note_violation)
        self.page.on("request", self.note_stranger)
        self.page.on("dialog", self.answer_question)
        self.page.goto(URL)
        self.sign_in(KEY)
        self.wait_for_page()

    def tearDown(self):
        self.assertEqual(self.faults, [])
        expect(self.page.locator("img[src=x]")).to_have_count(0)

    def note_violation(self, message):
        if "Content Security Policy" in message.text:
            self.faults.append(message.text)

    def note_stranger(self, request):
        if not request.url.removeprefix("blob:").startswith("http://127.0.0.1:"):
            self.faults.append(request.url)

    def answer_question(self, dialog):
        if dialog.type != "confirm":
            self.faults.append(dialog.message)
        self.questions.append(dialog.message)
        if self.agrees:
            dialog.accept()
        else:
            dialog.dismiss()

    def sign_in(self, key):
        self.field("Key").fill(key)
        self.press("Sign in")

    def wait_for_page(self):
        expect(self.page.locator(".page:not([inert]) h1")).to_be_visible()

    def is_on(self, title):
        expect(self.page.locator(".page:not([inert]) h1")).to_contain_text(title)

    def open(self, address):
        """Goes to a page as if its address had been typed."""
        self.page.evaluate(
            """(address) => new Promise((resolve) => {
                addEventListener("hashchange", resolve, { once: true });
                if (location.hash === address) dispatchEvent(new Event("hashchange"));
                else location.hash = address;
            })""",
            address,
        )
        self.wait_for_page()

    def visit(self, name):
        self.page.get_by_role("navigation").get_by_role("link", name=name).click()
        self.is_on(name)

    def follow(self, name):
        self.page.get_by_role("main").get_by_role("link", name=name).first.click()

    def field(self, label):
        return self.page.get_by_label(label, exact=True)

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).first.click()

    def unfold(self, title):
        self.page.locator("summary", has_text=title).click()

    def sees(self, text):
        expect(self.page.get_by_text(text).locator("visible=true").first).to_be_visible()

    def add_camera(self, name):
        """Returns a function that posts a picture as that camera."""
        self.open("#add-camera")
        self.field("Name of the sender").fill(name)
        self.press("Make its address")
        address = self.page.locator(".secret").inner_text()
        self.follow("Open the camera")
        self.sees("It has sent no picture yet")

        def send(picture, part=""):
            content = (FILES / picture).read_bytes()
            httpx.post(f"{address}&external_media_id={part}", content=content).raise_for_status()

        send("person.jpg")
        expect(self.caption("person")).to_be_visible()
        return send

    def caption(self, text):
        return self.page.locator(".caption", has_text=text).first

    def downloaded(self, button):
        with self.page.expect_download() as download:
            self.press(button)
        return download.value.path().read_bytes()

    def choose_file(self, name):
        self.page.locator(".drop input").set_input_files(FILES / name)

    def at(self, x, y):
        """The place on the screen of a point in fractions of the page's first picture."""
        picture = self.page.locator(".picture:has(img)").first
        picture.scroll_into_view_if_needed()
        frame = picture.bounding_box()
        return {"x": frame["x"] + x * frame["width"], "y": frame["y"] + y * frame["height"]}

    def drag(self, start, end):
        self.page.mouse.move(**self.at(*start))
        self.page.mouse.down()
        self.page.mouse.move(**self.at(*end), steps=3)
        self.page.mouse.up()

    def swipe(self, start, end):
        screen = self.page.context.new_cdp_session(self.page)
        for kind, points in [("touchStart", [start]), ("touchMove", [end]), ("touchEnd", [])]:
            touches = [self.at(*point) for point in points]
            screen.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": touches})

    def tab_to(self, name):
        """Fails if the Tab key never reaches a control whose words begin with `name`."""
        words = """() => {
            const control = document.activeElement;
            return control.ariaLabel ?? (control.labels?.[0] ?? control).textContent;
        }"""
        for _ in range(80):
            self.page.keyboard.press("Tab")
            if self.page.evaluate(words).startswith(name):
                return
        self.fail(f"the Tab key does not reach {name!r}")

    def enter(self, name):
        self.tab_to(name)
        self.page.keyboard.press("Enter")

    def assert_near(self, found, expected, tolerance):
        for ours, theirs in zip(found, expected, strict=True):
            self.assertAlmostEqual(ours, theirs, delta=tolerance, msg=f"{found} and {expected}")
