"""Every page passes axe-core and fits its screen. SNAPSHOT is the address of a camera's picture.

With SCREENSHOTS set to a folder, it leaves a picture of each at three sizes in both themes.
"""

import os
import unittest
from pathlib import Path

from axe_playwright_python.sync_playwright import Axe
from browser import MARKUP, Console, expect, post, send

SIZES = {"desktop": (1440, 900), "tablet": (820, 1180), "phone": (360, 780)}
FOLDER = os.environ.get("SCREENSHOTS")
ALL_LOOKS = [(size, theme) for size in SIZES for theme in ("light", "dark")]
LOOKS = ALL_LOOKS if FOLDER else [("desktop", "light"), ("phone", "dark")]
MENU = ["cameras", "occurrences", "search", "review", "teach"]
MENU += ["applications", "models", "batches", "keys", "status"]
AXE = Axe()


def check_pages(test, state, addresses):
    """Unless screenshots are asked for, the pages take turns at the looks."""
    page = test.page
    page.evaluate(AXE.axe_script)
    for number, address in enumerate(addresses):
        test.open(f"#{address}")
        expect(page.locator("h1")).not_to_contain_text("cannot be shown")
        for size, theme in LOOKS if FOLDER else [LOOKS[number % 2]]:
            page.set_viewport_size(dict(zip(("width", "height"), SIZES[size], strict=True)))
            page.emulate_media(color_scheme=theme)
            if FOLDER:
                page.wait_for_timeout(700)
                name = f"{state}-{number}-{address.split('/')[0]}-{size}-{theme}.png"
                page.screenshot(path=Path(FOLDER, name), full_page=True)
            with test.subTest(page=address, size=size, theme=theme):
                found = page.evaluate("axe.run({ resultTypes: ['violations'] })")["violations"]
                test.assertEqual([(it["id"], it["nodes"][0]["html"]) for it in found], [])
                test.assertEqual(
                    page.evaluate("document.documentElement.scrollWidth"), SIZES[size][0]
                )


class Appearance(Console):
    def test_with_nothing_and_with_long_names(self):
        check_pages(self, "empty", [*MENU, "add-camera", "try-picture", "application"])

        name = f"{MARKUP} {'W' * 40}"
        post(
            "/1/networkCameras",
            network_camera_id="dock",
            camera_name=name,
            url=os.environ["SNAPSHOT"],
            frames_per_second=0.5,
        )
        post("/1/keys", name="w" * 60, role="camera", subject_uid="cat")
        on_dock = {"name": name, "input_subject": "dock"}
        post("/1/rules", rule_id="line", type="line", line=[[0.5, 0], [0.5, 1]], **on_dock)
        post("/1/rules", rule_id="zone", type="zone", **on_dock)
        post(
            "/1/rules",
            rule_id="check",
            type="inspection",
            require=[{"subject_uid": "cat"}],
            **on_dock,
        )
        post("/1/applications", name=name, type="nearest_example", input_subjects="person")
        picture = send("/1/process/dock?force_feedback=true", "person.jpg")["media_list"][0][
            "media_id"
        ]
        clip = send("/1/process/dock", "clip.mp4")["media_list"][0]["media_id"]
        post("/1/batches", subject_uid="dock")
        details = ["camera/dock", "rule/line", "rule/zone", "rule/check", "screen/check"]
        details += [f"media/{picture}", f"media/{clip}", f"name-box/{picture}"]
        # One more page in front gives each of the menu's the other look.
        check_pages(self, "full", ["model/yolox-nano", *MENU, "application/objects", *details])

        self.open("#cameras")
        self.page.set_viewport_size({"width": 360, "height": 780})
        self.press("Menu")
        self.visit("Keys")
        self.page.get_by_role("button", name="Revoke").click()
        self.sees("Only the first admin key exists")


if __name__ == "__main__":
    unittest.main()
