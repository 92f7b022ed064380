"""What the console shows after answers, removals and pauses."""

import time
import unittest

import httpx
from browser import API, FILES, Console, expect, get, post, send


class History(Console):
    def test_a_removed_camera_and_a_deleted_rule_keep_their_names(self):
        send_as_yard = self.add_camera("Yard")
        must_be_manned = {"type": "inspection", "require": [{"subject_uid": "person"}]}
        post("/1/rules", name="Gate", input_subject="yard", **must_be_manned)
        send_as_yard("blank.jpg", "SN7")
        expect(self.page.locator(".rule-row")).to_contain_text("Gate")
        self.press("Remove camera")
        self.is_on("Cameras")
        self.add_camera("Yard")

        self.visit("Search")
        expect(self.field("Thing")).not_to_contain_text("Yard")
        self.field("Camera").select_option(label="Yard (removed)")
        self.field("Name or tag").fill("SN7 ")
        self.field("Until").fill(time.strftime("%Y-%m-%dT%H:%M"))
        self.press("Search")
        expect(self.page.locator(".tile")).to_have_count(1)
        expect(self.page.locator(".tile strong")).to_have_text("Yard")
        expect(self.page.locator(".tile")).not_to_contain_text("99%")

        self.visit("Occurrences")
        (deleted,) = self.field("Rule").locator("option", has_text="Gate (deleted").all()
        self.field("Rule").select_option(deleted.get_attribute("value"))
        expect(self.page.locator(".legend")).to_have_text("Pass 0Fail 1Error 0")

    def test_a_camera_that_names_itself_is_followed_and_its_tile_says_what_is_idle(self):
        post("/1/subjects", name="Ramp")
        post("/1/applications", name="Ramp people", input_subjects="ramp", output_subjects="person")
        self.visit("Keys")
        self.field("Name").fill("Rampe Süd")
        self.field("Role").select_option("camera")
        self.field("Sends to").select_option("ramp")
        self.press("Create")
        address = self.page.locator(".secret").first.inner_text()
        (source,) = (it for it in get("/1/sources")["data"] if it["name"] == "Rampe Süd")
        self.open(f"#camera/{source['source_id']}")
        picture = (FILES / "person.jpg").read_bytes()
        httpx.post(f"{address}&network_camera_id=Left", content=picture).raise_for_status()
        expect(self.caption("person")).to_be_visible()

        never = {"windows": ["03:00-03:01"], "days": ["sun"]}
        post("/1/rules", name="Nights", type="zone", input_subject="ramp", schedule=never)
        self.visit("Cameras")
        tile = self.page.locator(".wall .tile", has_text="Nights")
        expect(tile).to_contain_text("Off hours")
        post("/1/applications/ramp_people", active=False)
        expect(tile).to_contain_text("Ramp people is paused")

        self.visit("Keys")
        self.field("Name").fill("By mistake")
        self.press("Create")
        self.sees("By mistake")
        self.press("Revoke By mistake")
        expect(self.page.locator(".secret")).to_have_count(0)

    def test_answers_need_a_picture_and_searches_follow_them_and_run_as_batches(self):
        post("/1/subjects", name="Hall")
        post("/1/applications", name="Crew", input_subjects="hall", output_subjects="person")
        kept, rejected = (
            send("/1/process/hall", "person.jpg")["media_list"][0]["media_id"] for _ in range(2)
        )
        self.page.route(f"**/{kept}/resized/*", lambda it: it.abort())
        self.open(f"#review/crew?media={kept}")
        self.press("Confirm (Enter)")
        self.sees("The picture is not shown, so nothing was saved")
        self.assertIsNone(get(f"/1/applications/crew/feedback/answer?media_id={kept}"))
        self.page.unroute_all()
        for media_id, button in [(rejected, "Nothing there (R)"), (kept, "Confirm (Enter)")]:
            self.open(f"#review/crew?media={media_id}")
            self.press(button)
            self.page.wait_for_url(f"**#media/{media_id}")

        empty = send("/1/process/hall", "blank.jpg")["media_list"][0]["media_id"]
        self.open(f"#review/crew?media={empty}")
        self.press("Confirm (Enter)")
        self.sees("Nothing is marked")
        self.press("Nothing there (R)")
        self.sees("Crew: nothing there ✓")

        self.visit("Search")
        self.field("Camera").select_option("hall")
        self.field("Thing").select_option("person")
        self.press("Search")
        expect(self.page.locator(".tile")).to_have_count(1)
        expect(self.page.locator(".tile")).to_contain_text("person ✓")
        self.press("Run as a batch")
        self.sees("Done")
        self.assertEqual(get("/1/batches")["data"][0]["total"], 1)

    def test_another_model_keeps_the_chosen_labels_and_a_next_step_can_be_saved(self):
        graph = {"file": (FILES / "yolov8.onnx").read_bytes()}
        for name in ("old", "new"):
            API.post("/1/models", files=graph, data={"name": name}).raise_for_status()
        post(
            "/1/applications",
            name="Nuts",
            model_id="old",
            input_subjects="camera",
            output_subjects="nut",
        )
        post("/1/applications/nuts/feedback/labels", name="burr")
        self.open("#application/nuts")
        self.field("Model").select_option("new")
        self.press("Save")
        self.is_on("Applications")
        self.assertEqual(get("/1/applications/nuts")["output_subjects"], ["nut", "burr"])

        self.open("#application/objects")
        self.follow("Chain a next step")
        self.field("Name").fill("Second")
        self.press("Create")
        self.is_on("Applications")
        self.assertEqual(get("/1/applications/second")["input_subjects"], ["person"])


unittest.main()
