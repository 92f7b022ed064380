"""Points and offsets: their applications, their review, and an inspection's bounds."""

import unittest

from browser import Console, expect, get, post, send


def said(media_id, subject):
    rows = get(f"/1/media/{media_id}/subjects")["data"]
    (own,) = (it["subject"] for it in rows if it["subject"]["subject_uid"] == subject)
    return own["consensus"], own["app_data"]


class Positions(Console):
    def correct(self, application):
        media_id = send("/1/process/camera", "person.jpg")["media_list"][0]["media_id"]
        self.open(f"#review/{application}?media={media_id}")
        return media_id

    def test_a_point_is_shown_and_moved(self):
        post("/1/applications/objects", type="point", output_subjects="person", reference_edge=None)
        media_id = self.correct("objects")
        self.page.mouse.click(**self.at(0.25, 0.5))
        self.page.keyboard.press("Enter")
        self.sees(" ✓")
        consensus, point = said(media_id, "person")
        self.assertEqual(consensus, "True")
        self.assert_near([point["x"], point["y"]], [128, 256], 1)
        x, y, width, height = self.page.locator(".box.point").bounding_box().values()
        self.assert_near([x + width / 2, y + height / 2], list(self.at(0.25, 0.5).values()), 2)

    def test_an_offset_is_set_up_corrected_and_bounded(self):
        post("/1/applications/objects", output_subjects="person")
        self.open("#application/objects")
        self.field("What it does").select_option("offset_x")
        self.field("Measures from").select_option("right")
        self.press("Save")
        self.is_on("Applications")
        media_id = self.correct("objects")
        self.assert_near([float(self.field("person").input_value())], [321], 5)
        self.drag((0.5, 0.5), (0.75, 0.5))
        self.page.keyboard.press("Enter")
        self.sees(" ✓")
        self.assert_near([said(media_id, "person")[1]], [128], 1)

        self.open("#application/objects")
        expect(self.field("Measures from")).to_have_value("right")
        self.field("Measures from").select_option(label="A column of pixels")
        self.field("At pixel").fill("256")
        self.press("Save")
        self.is_on("Applications")
        self.assertEqual(get("/1/applications/objects")["reference_edge"], 256)

        require = [{"subject_uid": "person", "max_value": 20.5}]
        post("/1/rules", rule_id="near", type="inspection", input_subject="camera", require=require)
        self.open("#rule/near")
        self.field("Least value").press_sequentially("\N{MINUS SIGN}19,5")
        self.press("Try on recent pictures")
        self.sees("expected -19.5 to 20.5")
        self.press("Save")
        self.sees("Saved")
        (saved,) = get("/1/rules/near")["require"]
        self.assertEqual((saved["min_value"], saved["max_value"]), (-19.5, 20.5))


unittest.main()
