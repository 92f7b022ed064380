"""From an empty gateway, with no call but the page's own. STREAM has a person who paces."""

import os
import re
import unittest

from browser import FILES, Console, expect, get


class FirstRun(Console):
    def test_a_camera_a_count_a_model_a_second_step_and_a_clip(self):
        self.count_across_a_line()
        self.upload_a_model()
        self.chain_and_correct()
        self.play_a_clip()
        self.seek_in_an_uneven_clip()
        self.remove_the_camera()

    def count_across_a_line(self):
        self.follow("Add the first camera")
        self.field("Name").fill("Gate")
        self.field("Address").fill(os.environ["STREAM"])
        self.press("Add")
        self.is_on("Gate")
        expect(self.caption("person")).to_be_visible()

        self.follow("Count across a line")
        self.is_on("Count across a line")
        self.field("Name").fill("Through the gate")
        self.press("Save")
        self.sees("Draw the line on the picture first")
        self.drag((0.5, 0.05), (0.5, 0.97))
        self.field("What counts").select_option("person")
        self.press("Save")
        for direction in ("forward", "backward"):
            expect(self.page.locator(f".total.{direction} strong")).not_to_have_text("0")
        expect(self.caption("Through the gate")).to_contain_text(re.compile("[1-9][0-9]* forward"))
        expect(self.page.locator(".tile", has_text="Backward").first).to_be_visible()

        self.visit("Cameras")
        box = self.page.locator(".wall .tile", has_text="Gate").locator(".box").first
        expect(box).not_to_have_attribute("style", box.get_attribute("style"))
        expect(self.page.locator(".wall .shape.line")).to_have_count(1)
        expect(self.page.get_by_text("Three steps")).to_have_count(0)

    def upload_a_model(self):
        self.visit("Models")
        self.field("Model file").set_input_files(FILES / "colours.onnx")
        self.press("Upload")
        expect(self.page.get_by_role("alert")).to_contain_text("give “Labels file”")
        expect(self.page.get_by_role("alert")).not_to_contain_text("camgate")
        labels = {"name": "labels.txt", "mimeType": "text/plain", "buffer": b"red\ngreen\nblue\n"}
        self.field("Labels file").set_input_files(labels)
        self.field("Colour order").select_option("rgb")
        self.field("Scale").fill("1/255")
        self.field("Activation").select_option("none")
        self.press("Upload")
        self.is_on("colours")
        self.choose_file("person.jpg")
        expect(self.caption("red")).to_be_visible()

    def chain_and_correct(self):
        self.follow("Use it in an application")
        self.field("Name").fill("Suit colour")
        self.field("Looks at").select_option("person")
        self.press("Create")
        expect(self.page.locator(".node", has_text="Suit colour")).to_contain_text("each person")

        self.visit("Cameras")
        expect(self.caption("person")).to_contain_text("red")
        self.page.locator(".wall .tile").click()
        self.field("Frames a second").fill("1")
        self.press("Pause")
        self.sees("This camera is paused")
        self.assertNotEqual(get("/1/networkCameras/gate")["frames_per_second"], 1)
        self.visit("Cameras")
        self.follow("Try a picture")
        self.choose_file("person.jpg")
        expect(self.page.get_by_role("button", name="Download")).to_be_visible()
        expect(self.caption("person")).to_contain_text("red")
        expect(self.page.get_by_role("link", name="Correct")).to_have_count(2)
        self.page.locator(".box").click()
        expect(self.page.locator(".region")).to_be_visible()
        expect(self.field("It is")).to_have_value("red")
        self.field("It is").select_option("blue")
        self.press("Confirm (Enter)")
        expect(self.caption("person")).to_have_text(re.compile(r"^person \d+% · blue ✓$"))

        # A box that is moved keeps the answer that was given for it.
        self.follow("Correct objects")
        self.sees("Drag to draw")
        self.page.locator(".box.selected").click()
        self.page.keyboard.press("Shift+ArrowDown")
        self.press("Confirm (Enter)")
        self.sees("person ✓")
        expect(self.page.locator(".box.selected")).to_have_count(0)
        self.page.locator(".box").click()
        expect(self.field("It is")).to_have_value("blue")

    def play_a_clip(self):
        # Chromium plays the first, and lacks the codec of the second.
        for name, has_video in (("clip.mp4", True), ("clip.avi", False)):
            self.visit("Cameras")
            self.follow("Try a picture")
            self.choose_file(name)
            segment = self.page.get_by_title("person, frames 10 to").bounding_box()
            track = self.page.locator(".track").first.bounding_box()
            self.assertAlmostEqual((segment["x"] - track["x"]) / track["width"], 0.25, delta=0.01)
            if has_video:
                expect(self.page.locator("video")).to_be_visible()
            else:
                self.sees("frame by frame")
            boxes, slider = self.page.locator(".box"), self.field("Frame")
            expect(boxes).to_have_count(1)
            self.press("Play")
            expect(slider).to_have_value("39")
            expect(boxes).to_have_count(0)

            slider.fill("19")
            slider.press("ArrowRight")
            expect(boxes).to_have_count(1)
            expect(self.page.get_by_role("link", name="Correct objects")).to_have_attribute(
                "href", re.compile("frame=20")
            )
            self.follow("Correct objects")
            self.press("Confirm (Enter)")
            self.sees("person ✓")
            expect(slider).to_have_value("20")

    def seek_in_an_uneven_clip(self):
        self.open("#try-picture")
        self.choose_file("uneven.mkv")
        video = self.page.locator("video")
        expect(video).to_be_visible()
        brightness = """(video) => {
            const canvas = new OffscreenCanvas(1, 1).getContext("2d");
            canvas.drawImage(video, 0, 0, 1, 1);
            return canvas.getImageData(0, 0, 1, 1).data[0];
        }"""
        for frame, has_person in (("6", False), ("14", True), ("36", False), ("26", True)):
            self.field("Frame").fill(frame)
            expect(self.page.locator(".box")).to_have_count(int(has_person))
            expect(video).to_have_js_property("seeking", False)
            self.assertEqual(video.evaluate(brightness) > 30, has_person, frame)

    def remove_the_camera(self):
        self.visit("Cameras")
        self.page.locator(".wall .tile", has_text="Gate").click()
        self.press("Remove camera")
        self.is_on("Cameras")
        expect(self.page.locator(".wall .tile")).to_have_text([re.compile(r"camera \(admin\)")])
        expect(self.page.locator(".problem")).to_have_count(0)


unittest.main()
