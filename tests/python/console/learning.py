"""From a camera's page to a trained model at work. FILES has washers, and dented ones."""

import unittest

from appearance import check_pages
from browser import FILES, MARKUP, Console, expect, get


class Learning(Console):
    def begin(self, job, camera):
        send = self.add_camera(camera)
        self.follow("Learn its parts")
        self.field("Name").fill(f"{MARKUP} {camera}")
        self.field("It is to").select_option(job)
        return send

    def drop(self, pile, names):
        self.page.locator(".drop", has_text=pile).locator("input").set_input_files(
            [FILES / name for name in names]
        )

    def test_good_and_bad(self):
        send = self.begin("good_or_bad", "Press")
        self.press("Go on to the pictures")
        self.sees("It needs examples first")
        self.page.get_by_role("button", name="Leave out").click()
        self.drop("Good", ["notes.txt", *(f"washer {seed}.jpg" for seed in range(6))])
        self.sees("notes.txt was not taken")
        self.sees("Good: 6 pictures")
        for name in ["washer 6.jpg", "washer 7.jpg"]:
            send(name)
        self.press("Fetch its newest pictures")
        self.sees("Waiting: 2 pictures")
        self.press("All these: Good")
        self.sees("Good: 8 pictures")
        send("dented 10.jpg")
        self.press("Fetch its newest pictures")
        self.press("Bad")
        self.drop("Bad", ["dented 11.jpg", "blank.jpg"])
        self.sees("Bad: 3 pictures")
        self.press("Take back blank.jpg")
        self.sees("Bad: 2 pictures")

        self.press("Train")
        self.sees("Escapes: 0 of 2 bad parts passed.")
        self.field("Threshold").press("Home")
        self.sees("At 2%, escapes: 0; false rejects: 8.")
        lesson = self.page.url.split("#")[1]
        self.press("Put it to work")
        self.is_on("Inspect parts")
        self.press("Save")
        self.sees("At work")
        send("washer 8.jpg")
        send("dented 12.jpg")
        expect(self.page.locator(".total.fail")).to_contain_text("1")
        failed, passed = get("/1/occurrences?reverse=true")["data"]
        self.assertEqual([failed["verdict"], passed["verdict"]], ["fail", "pass"])

        self.open(f"#media/{failed['media_id']}")
        self.press("No, it is good")
        expect(self.page.get_by_role("button", name="No, it is bad")).to_be_visible()
        self.open(f"#{lesson}")
        self.sees("A new training is worth it")
        self.field("Threshold").press("Home")
        self.press("Use this threshold")
        self.follow("Compare with version 1")
        self.sees("Version 2 does better on 0 pictures, and worse on 8.")
        check_pages(self, "trained", [lesson, lesson, "new-job", "teach"])

    def test_boxes_are_drawn_one_picture_after_another(self):
        self.begin("find", "Tray")
        self.field("Their names").fill("Washer")
        self.press("Go on to the pictures")
        self.drop("Drop pictures", ["washer 0.jpg"])
        self.sees("Waiting: 2 pictures")
        self.visit("Teach")
        self.follow(f"{MARKUP} Tray")
        self.sees("Waiting: 2 pictures")
        self.press("Draw boxes")
        self.press("Add box")
        self.press("Confirm (Enter)")
        self.sees("Examples: 1 picture")
        self.press("Nothing there (R)")
        self.sees("Examples: 2 pictures")
        self.sees("it takes 5 different ones with boxes, and has 1")
        application = self.page.url.split("#learn/")[1].split("?")[0]
        empty, boxed = get(f"/1/applications/{application}/examples")["examples"]
        self.assertEqual((empty["truth"], empty["name"]), ([], "washer 0.jpg"))
        self.assert_near(boxed["truth"][0]["corners"], [1 / 3, 1 / 3, 2 / 3, 2 / 3], 0.02)

    def test_a_dropped_picture_gives_the_boxes_that_a_chained_job_will_get(self):
        self.begin("good_or_bad", "Dock")
        self.field("It looks at").select_option("person")
        self.press("Go on to the pictures")
        self.drop("Bad", ["blank.jpg", "person.jpg"])
        self.sees("blank.jpg was not taken: no person was found in it")
        self.sees("Bad: 1 picture")
        application = self.page.url.split("#learn/")[1].split("?")[0]
        [example] = get(f"/1/applications/{application}/examples")["examples"]
        self.assert_near(example["focus"]["box"].values(), [20, 14, 362, 508], 25)


if __name__ == "__main__":
    unittest.main()
