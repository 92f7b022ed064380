"""Correcting, the review queue, search and set-up."""

import io
import json
import re
import unittest
import zipfile

from browser import API, FILES, MARKUP, Console, expect, get, post, send


def corners_of(box):
    return [box[it] for it in ("x0", "y0", "x1", "y1")]


class Correcting(Console):
    def test_from_a_picture_to_an_export(self):
        self.follow("Try a picture")
        self.choose_file("notes.txt")
        expect(self.page.get_by_role("alert")).to_contain_text("text")
        self.choose_file("person.jpg")
        expect(self.caption("person")).to_be_visible()
        (row,) = get("/1/subjects/person/media")["data"]
        x0, y0, x1, y1 = corners_of(row["subject"]["app_data"][0]["box"])
        corners = [*self.at(x0 / 512, y0 / 512).values(), *self.at(x1 / 512, y1 / 512).values()]
        x, y, width, height = self.page.locator(".box").bounding_box().values()
        self.assert_near([x, y, x + width, y + height], corners, 1)

        self.follow("Correct objects")
        self.sees("Drag to draw")
        self.drag((x1 / 512, y1 / 512), (300 / 512, 400 / 512))
        self.drag((150 / 512, 200 / 512), (180 / 512, 210 / 512))
        self.page.keyboard.press("Shift+ArrowDown")
        self.swipe((360 / 512, 20 / 512), (470 / 512, 280 / 512))
        self.unfold("New label")
        self.field("Its name").fill("Space shuttle")
        self.page.keyboard.press("Enter")
        expect(self.caption("Space shuttle")).to_be_visible()
        for key in ("a", "Delete", "Enter"):
            self.page.keyboard.press(key)
        self.sees("Space shuttle ✓")
        self.assertEqual(get("/1/status")["problems"], [])

        self.open("#application/objects")
        archive = zipfile.ZipFile(io.BytesIO(self.downloaded("Export COCO")))
        parts = [json.loads(archive.read(it)) for it in archive.namelist() if "instances" in it]
        names = {it["id"]: it["name"] for it in parts[0]["categories"]}
        boxes = {names[it["category_id"]]: it["bbox"] for p in parts for it in p["annotations"]}
        self.assert_near(boxes.pop("person"), [x0 + 30, y0 + 10, 300 - x0, 403 - y0], 2)
        (shuttle,) = boxes.values()
        self.assert_near(shuttle, [360, 20, 110, 260], 2)

    def test_the_queue_is_found_kept_and_undone(self):
        post("/1/applications", name="a first one", type="static_count", output_subjects="cup")
        post("/1/applications/objects", threshold=0.4)
        media = send("/1/process/camera?force_feedback=true", "person.jpg")["media_list"][0]
        reviewer = post("/1/keys", name="night", role="review")["key"]
        self.press("Sign out")
        self.sign_in("wrong")
        expect(self.page.get_by_role("alert")).to_be_visible()
        self.sign_in(reviewer)
        for _ in range(2):
            self.visit("Status")
            self.visit("Review")
            self.sees("Review was asked for")
        expect(self.page.get_by_role("alert")).to_have_count(0)
        expect(self.page.get_by_role("link", name="Keys")).to_have_count(0)

        def verdict():
            rows = get(f"/1/media/{media['media_id']}/subjects")["data"]
            (person,) = (it["subject"] for it in rows if it["subject"]["subject_uid"] == "person")
            return person["consensus"]

        self.page.keyboard.press("r")
        self.sees("Nothing to review")
        self.assertEqual(verdict(), "False")
        self.page.keyboard.press("z")
        expect(self.caption("person")).to_be_visible()
        self.assertIsNone(verdict())
        self.press("Confirm (Enter)")
        self.sees("Nothing to review")
        self.assertEqual(verdict(), "True")

        self.open(f"#review/a_first_one?media={media['media_id']}")
        self.field("cup").fill("7")
        self.page.keyboard.press("Enter")
        self.sees("cup: 7 ✓")

    def test_the_doubtful_box_is_chosen_and_captions_keep_clear_of_each_other(self):
        media_id = API.post("/1/media", content=(FILES / "blank.jpg").read_bytes()).json()[
            "media_id"
        ]
        width = get(f"/1/media/{media_id}")["image_width"]
        crowd = [
            {"box": {"x0": width - 9 - it, "y0": 8, "x1": width - it, "y1": 30}, "probability": p}
            for it, p in enumerate([0.9, 0.8, 0.42, 0.7])
        ]
        found = {"subject_uid": "toothbrush", "probability": 0.9, "app_data_type": "box_set"}
        post(
            f"/1/media/{media_id}/detections",
            model_id="m",
            detections=[{**found, "app_data": crowd}],
        )
        self.open(f"#review/objects?media={media_id}")
        expect(self.page.locator(".box.selected")).to_have_attribute("title", "toothbrush 42%")
        right = self.at(1, 0)["x"]
        places = sorted(
            (it.bounding_box() for it in self.page.locator(".caption").all()),
            key=lambda it: it["y"],
        )
        self.assertEqual(len(places), 4)
        for upper, lower in zip(places, places[1:], strict=False):
            self.assertLessEqual(upper["y"] + upper["height"], lower["y"] + 0.5)
        self.assertLessEqual(max(it["x"] + it["width"] for it in places), right + 0.5)


class Managing(Console):
    def test_twice_clicked_confirm_answers_for_one_picture(self):
        post("/1/applications", name="twice", model_id="yolox-nano", input_subjects="camera")
        for _ in range(2):
            send("/1/process/camera?force_feedback=true", "person.jpg")
        self.open("#review/twice")
        self.page.evaluate(
            """() => new Promise((resolve) => {
                const confirm = () => document.querySelector(".card > .row > .primary");
                const first = confirm();
                new MutationObserver((_, watcher) => {
                    if (confirm() === first) return;
                    watcher.disconnect();
                    resolve(confirm().click());
                }).observe(document.body, { childList: true, subtree: true });
                first.click();
            })"""
        )
        expect(self.page.get_by_role("button", name="Confirm")).to_be_enabled()
        self.assertEqual(
            get("/1/applications/twice/feedback/pending?include_own=true")["pending"], 1
        )
        API.delete("/1/applications/twice").raise_for_status()

    def test_search_finds_each_picture_once_by_camera_thing_and_time(self):
        post("/1/subjects", subject_uid="hall", name=MARKUP)
        post("/1/applications/objects", add_input_subjects="hall")
        post(
            "/1/applications",
            name="heads",
            type="static_count",
            input_subjects="hall",
            output_subjects="person",
        )
        send("/1/process/camera", "person.jpg")
        send("/1/process/hall", "blank.jpg")
        old = {"meta_tags": MARKUP, "media_timestamp": "2020-06-15T12:00:00Z"}
        API.post(
            "/1/process/hall",
            files={"file": (MARKUP, (FILES / "person.jpg").read_bytes())},
            data=old,
        )
        tiles = self.page.locator(".tile")

        self.visit("Search")
        expect(tiles).to_have_count(3)
        self.field("Camera").select_option(label=MARKUP)
        self.field("Thing").select_option("person")
        self.field("Until").fill("2020-06-01T00:00")
        self.press("Search")
        self.sees("Nothing matches")
        self.field("Until").fill("2020-07-01T00:00")
        self.field("Name or tag").fill("ONERROR")
        self.press("Search")
        self.assertEqual(self.downloaded("CSV").decode().count(MARKUP), 4)
        tiles.click()
        expect(self.page.locator("dd", has_text=MARKUP)).to_have_count(2)
        expect(self.page.locator(".badges")).to_have_text(re.compile(r"person: 1 \(heads\)"))
        expect(self.page.locator(".badges")).not_to_contain_text(MARKUP)
        expect(self.page.locator(".box")).to_have_count(1)
        self.page.go_back()
        expect(self.field("Name or tag")).to_have_value("ONERROR")
        expect(tiles).to_have_count(1)
        self.assertIn("default-src 'none'", API.get("/").headers["content-security-policy"])

    def test_set_up_of_an_application_its_versions_and_a_batch(self):
        send("/1/process/camera", "person.jpg")
        for _ in range(2):
            self.open("#models")
            self.field("Model file").set_input_files(FILES / "yolov8.onnx")
            self.field("Name").fill("parts")
            self.press("Upload")
            self.is_on("parts")
        self.press("Deploy, version 2")
        self.press("Roll back to 1, version 2")
        expect(self.page.get_by_role("button", name="Deploy, version 2")).to_be_visible()
        self.assertEqual(get("/1/models/parts")["live"], "1")

        self.follow("Use it in an application")
        self.field("Name").fill("objects")
        self.field("Looks at").select_option("camera")
        self.unfold("Zones")
        self.drag((0.25, 0.25), (0.75, 0.625))
        self.unfold("Webhooks")
        self.field("Addresses").fill("http://127.0.0.1:9/parts")
        self.press("Create")
        self.follow("objects (objects_2)")
        self.field("Model").select_option("yolox-features")
        self.field("Model").select_option("parts")
        self.press("Remove nut")
        self.field("Threshold in %").fill("30")
        self.unfold("Thresholds of single things")
        self.press("Give it its own")
        self.field("hex bolt, in %").fill("65")
        self.press("Save")
        self.is_on("Applications")
        saved = get("/1/applications/objects_2")
        self.assert_near(corners_of(saved["zones"][0]), [128, 128, 384, 320], 2)
        self.assertEqual(
            (saved["threshold"], saved["detection_thresholds"]), (0.3, {"hex_bolt": 0.65})
        )
        self.assertEqual(saved["gateway_post_urls"], ["http://127.0.0.1:9/parts"])

        self.visit("Batches")
        self.field("Camera").select_option("camera")
        self.press("Run")
        self.sees("Done")
        self.assertTrue(get("/1/subjects/hex_bolt/media")["data"])

        self.open("#application/objects_2")
        self.press("Delete")
        self.is_on("Applications")
        self.assertEqual(API.get("/1/applications/objects_2").status_code, 404)


unittest.main()
