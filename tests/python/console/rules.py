"""Rules, occurrences and the screen at the line. Each test has a camera of its own that posts."""

import time
import unittest

from browser import API, MARKUP, Console, expect, get, post


class Rules(Console):
    def test_a_zone_is_drawn_by_touch_and_changed_by_keyboard(self):
        send = self.add_camera("Dock")
        self.follow("Watch a zone")
        self.is_on("Watch a zone")
        for corner in [(0.1, 0.5), (0.9, 0.5), (0.9, 0.995), (0.2, 0.995)]:
            self.page.touchscreen.tap(**self.at(*corner))
        self.swipe((0.1, 0.5), (0.05, 0.6))
        self.field("Name").fill(MARKUP)
        self.unfold("When it applies")
        self.field("Hours").fill("all day")
        self.press("Save")
        expect(self.page.get_by_role("alert")).to_contain_text("22:00-06:00")
        expect(self.page.get_by_role("alert")).not_to_contain_text("windows[0]")
        self.field("Hours").fill("")
        self.press("Save")
        self.sees("Clear")
        (rule,) = (it for it in get("/1/rules")["data"] if it["name"] == MARKUP)
        self.assert_near(sum(rule["polygon"], []), [0.05, 0.6, 0.9, 0.5, 0.9, 1, 0.2, 1], 0.01)

        send("person.jpg")
        expect(self.page.locator(".shape.alarm")).to_have_count(1)
        expect(self.caption(MARKUP)).to_contain_text("1 alarm")

        self.page.locator("h1").focus()
        self.enter("Edit")
        self.is_on("Edit")
        post(f"/1/rules/{rule['rule_id']}", modbus_unit=3)
        self.tab_to("Corner 2")
        self.page.keyboard.press("Shift+ArrowUp")
        self.tab_to("Corner 4")
        self.page.keyboard.press("Delete")
        self.tab_to("What counts")
        self.page.keyboard.type("person")
        self.enter("Save")
        self.is_on("Dock")
        rule = get(f"/1/rules/{rule['rule_id']}")
        self.assert_near(sum(rule["polygon"], []), [0.05, 0.6, 0.9, 0.4, 0.9, 1], 0.01)
        self.assertEqual((rule["subjects"], rule["modbus_unit"]), (["person"], 3))

    def test_an_inspection_is_tried_then_charted_and_shown_at_the_line(self):
        send = self.add_camera("Press 1")
        send("blank.jpg")
        self.follow("Inspect parts")
        self.field("Name").fill("Manned")
        self.field("Thing").select_option("person")
        self.press("Try on recent pictures")
        self.sees("1 of 2 pictures would pass")
        self.sees("person: found none, expected at least 1")
        self.assertEqual(get("/1/occurrences?input_subject=press_1")["data"], [])
        self.press("Save")

        self.follow("Full screen of Manned")
        verdict = self.page.locator(".verdict")
        expect(verdict).to_contain_text("Waiting")
        send("blank.jpg", "SN1")
        # The next part follows at once, and the camera's clock has stepped back.
        send("person.jpg", f"SN2&media_timestamp={time.time() - 20}")
        expect(verdict).to_contain_text("Failperson: found none")
        expect(verdict).to_contain_text("PassSN2")
        # A line that hangs gives no error, and must not leave the pass standing.
        held = []
        self.page.route("**/1/**", lambda route: held.append(route))
        expect(verdict).to_contain_text("Unknown")
        self.page.unroute_all(behavior="ignoreErrors")
        expect(verdict).to_contain_text("Pass")
        post("/1/applications/objects", active=False)
        expect(verdict).to_contain_text("Error")
        post("/1/applications/objects", active=True)

        self.follow("Close")
        expect(self.page.locator(".tile")).to_have_count(2)
        expect(self.page.locator(".legend")).to_have_text("Pass 1Fail 1Error 0")
        self.field("Verdict").select_option("fail")
        expect(self.page.locator(".tile")).to_have_count(1)
        self.assertEqual(self.downloaded("List as CSV, in UTC").count(b"SN"), 1)
        self.field("Charts by").select_option("day")
        expect(self.page.locator(".bars > div")).to_have_count(30)
        self.assertIn(b",2,0,0,1,1,0", self.downloaded("CSV of Manned"))
        # The part is drawn with the rule that judged it, which had no area.
        area = {"subject_uid": "person", "polygon": [[0, 0], [1, 0], [1, 1]]}
        post("/1/rules/manned", require=[area])
        self.page.locator(".tile").click()
        self.sees("Download")
        expect(self.page.locator(".shape.whole")).to_have_count(1)
        self.page.go_back()
        expect(self.field("Verdict")).to_have_value("fail")

        API.post("/1/process/press_1", content=b"")
        self.field("Verdict").select_option("error")
        self.sees("There is no picture of this.")

    def test_a_zone_that_nothing_watches_is_never_clear(self):
        post("/1/rules", rule_id="unseen", type="zone", input_subject="camera")
        self.open("#screen/unseen")
        expect(self.page.locator(".verdict")).to_contain_text("No picture")
        other_day = time.strftime("%a", time.gmtime(time.time() + 3 * 86_400))
        post("/1/rules/unseen", schedule={"days": [other_day], "timezone": "UTC"})
        expect(self.page.locator(".verdict")).to_contain_text("Off hours")

    def test_a_problem_stands_on_every_page_with_what_to_do(self):
        post("/1/subjects", name="yard")
        post("/1/rules", rule_id="blind", type="zone", input_subject="yard")
        problem = self.page.get_by_role("region", name="Problems")
        for name in ("Search", "Keys"):
            self.visit(name)
            expect(problem).to_contain_text("The rule blind cannot work")
        expect(problem).to_contain_text("Change or pause the rule")
        self.follow("Open the rule")
        self.press("Delete")
        expect(problem).to_be_hidden()
        self.page.context.set_offline(True)
        expect(problem).to_contain_text("camgate does not answer")


unittest.main()
