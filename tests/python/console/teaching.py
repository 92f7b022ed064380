"""Groups, and naming a drawn box. The gateway has six views each of three things."""

import unittest

from browser import MARKUP, Console, expect, get, post, send


class Teaching(Console):
    def test_groups_are_found_merged_named_and_dismissed(self):
        self.visit("Teach")
        self.press("Find groups")
        groups = self.page.locator(".group")
        expect(groups).to_have_count(3)
        expect(self.page.locator(".map .dot")).to_have_count(18)

        groups.nth(1).get_by_role("button", name="Merge", exact=True).click()
        expect(groups).to_have_count(2)
        groups.nth(1).get_by_role("button", name="Dismiss").click()
        self.sees("Dismissed")
        self.press("Leave out member 3")
        groups.first.get_by_label("Name", exact=True).fill(MARKUP)
        self.press("Teach")
        expect(groups.first.get_by_role("heading", name=MARKUP)).to_be_visible()
        (unknown, uid) = get("/1/applications/taught")["output_subjects"]
        self.assertEqual((get(f"/1/subjects/{uid}")["name"], unknown), (MARKUP, "unknown"))
        said = [it["subject"]["consensus"] for it in get(f"/1/subjects/{uid}/media")["data"]]
        self.assertEqual(sorted(said), ["False"] + ["True"] * 11)
        self.page.reload()
        expect(self.page.get_by_role("button", pressed=True)).to_have_count(1)

    def test_suggested_merges_and_names_wait_for_a_person(self):
        cups = {"field": "subject_uid", "operator": "eq", "value": "cup"}
        post("/1/clusters", name="cups", filter=cups, n_clusters=3, hierarchical=True)
        self.open("#teach/cups")
        self.press("Run again")
        groups = self.page.locator(".group")
        for left in (3, 2):
            expect(groups).to_have_count(left)
            self.sees("Named in an earlier run")
            self.page.get_by_role("button", name=f" into {MARKUP}").click()
        expect(groups).to_have_count(1)
        expect(self.page.get_by_text("These may be the same thing")).to_have_count(0)
        expect(self.page.get_by_text("Suggested name")).to_have_count(0)

        self.field("Among").select_option("cup")
        self.field("Send pictures to the language model, to suggest names").check()
        self.press("Find groups")
        self.sees("Suggested name: <img src=x> part")
        self.assertNotIn("<img src=x> part", [it["name"] for it in get("/1/subjects")["data"]])
        self.press("Accept the name")
        expect(groups.first.get_by_role("heading", name="<img src=x> part")).to_be_visible()

    def test_what_a_drawn_box_is_named_is_found_in_the_next_picture(self):
        def new_picture():
            media_id = send("/1/process/camera", "person.jpg")["media_list"][0]["media_id"]
            self.open(f"#media/{media_id}")

        new_picture()
        self.follow("Draw a box and teach its name")
        self.is_on("Teach a name")
        self.drag((0.7, 0.02), (0.92, 0.55))
        self.field("Name").fill("Shuttle")
        self.press("Teach")
        expect(self.caption("Shuttle ✓")).to_be_visible()
        new_picture()
        expect(self.caption("Shuttle")).to_contain_text("%")

        self.follow("Draw a box and teach its name")
        self.is_on("Teach a name")
        self.drag((0.7, 0.02), (0.92, 0.55))
        self.field("Name").fill("Shuttle")
        self.press("Teach")
        expect(self.caption("Shuttle ✓")).to_be_visible()
        self.assertEqual([it["subject_uid"] for it in get("/1/sources")["data"]], ["camera"])
        self.open("#application/taught")
        self.sees("Export YOLO")


unittest.main()
