"""A tenant's console. Its gateway, at GATEWAY, has one picture and a problem."""

import os
import unittest

import httpx
from appearance import check_pages
from browser import API, FILES, Console, expect, get, post

GATEWAY = httpx.Client(base_url=os.environ["GATEWAY"], headers=API.headers, timeout=120)
SEND_A_ZONE = """async ([gateway, name]) => {
    const { sendRule } = await import("/console/parts/desired.js");
    await sendRule(gateway, "", { name, type: "zone", input_subject: "camera" });
}"""


class Tenant(Console):
    def test_a_gateway_is_looked_after_and_sent_a_model_and_a_rule(self):
        row = self.page.get_by_role("row", name="line-1")
        expect(row).to_contain_text("Online")
        expect(row).to_contain_text("1 problem")
        self.sees("The gateway line-1 reports")
        self.open("#screen/bolt_in_the_middle")
        self.sees("Only a gateway has it")
        self.visit("Models")
        self.field("Model file").set_input_files(FILES / "yolov8.onnx")
        self.field("Name").fill("parts")
        self.press("Upload")
        self.is_on("parts")
        newer = {"file": (FILES / "yolov8.onnx").read_bytes()}
        API.post("/1/models", files=newer, data={"name": "parts", "version": "2"})
        self.page.reload()
        self.sees("To put a version to work, send it")
        expect(self.page.get_by_role("button", name="Deploy")).to_have_count(0)

        self.open("#gateway/line-1")
        self.sees("feeds nothing")
        expect(self.page.get_by_role("row", name="bolt_in_the_middle")).to_contain_text("gateway")
        expect(self.field("Model").locator("option:checked")).to_contain_text("2")
        self.field("Run it on").select_option("camera")
        self.press("Send the model")
        self.sees("In force")
        self.field("Kind of rule").select_option("zone")
        self.press("Draw the rule")
        self.is_on("Watch a zone")
        self.press("Add a corner")
        expect(self.page.locator(".picture img")).to_be_visible()
        self.field("Name").fill("Bolt in the middle")
        self.field("What counts").select_option("hex_bolt")
        self.press("Send")
        self.is_on("line-1")
        self.sees("In force")

        picture = (FILES / "person.jpg").read_bytes()
        (occurrence,) = GATEWAY.post("/1/process/camera", content=picture).json()["occurrences"]
        self.assertEqual(occurrence["rule_id"], "bolt_in_the_middle_2")
        self.assertIn("withdraw it first", API.delete("/1/models/parts").text)
        for _ in range(600):
            if API.get(f"/1/media/{occurrence['media_id']}/file").is_success:
                break
            self.page.wait_for_timeout(100)
        self.visit("Occurrences")
        tile = self.page.locator(".tile", has_text="line-1")
        tile.click()
        expect(self.page.locator("dd", has_text="line-1")).to_be_visible()
        expect(self.page.locator(".picture img")).to_be_visible()
        self.sees("corrected in the console of its gateway")
        check_pages(
            self, "tenant", ["gateways", "gateway/line-1", "occurrences", "search", "status"]
        )

        self.open("#gateway/line-1")
        self.agrees = False
        self.press("Withdraw parts")
        self.assertRegex(self.questions[-1], "will stop working: .*Bolt in the middle")
        GATEWAY.post("/1/rules/bolt_in_the_middle_2", json={"min_seconds": 9}).raise_for_status()
        self.sees("differs on the gateway")
        self.follow("Bolt in the middle")
        self.press("Send")
        self.sees("Nothing was sent")
        self.assertIn("undoes what was changed on the gateway", self.questions[-1])
        self.open("#gateway/line-1")
        GATEWAY.delete("/1/rules/bolt_in_the_middle_2").raise_for_status()
        self.sees("was deleted on the gateway")
        self.page.get_by_role("button", name=" again").click()
        self.sees("In force")

        # A second line gets the same rule, under the same id.
        post("/1/gateways/line-2/desired", subjects=[{"subject_uid": "camera"}])
        self.page.evaluate(SEND_A_ZONE, [get("/1/gateways/line-2"), "Bolt in the middle"])
        (sent,) = get("/1/gateways/line-2")["desired"]["rules"]
        self.assertEqual(sent["rule_id"], "bolt_in_the_middle_2")


if __name__ == "__main__":
    unittest.main()
