"""Who a sign-in serves, and for how long. OTHER_SITE is another server on the same host."""

import os
import unittest

from browser import KEY, URL, Console, expect, post


class SigningIn(Console):
    def test_another_sites_requests_do_nothing(self):
        self.page.goto(os.environ["OTHER_SITE"])
        could_read = self.page.evaluate(
            """async (url) => {
                const body = JSON.stringify({ name: "stolen", role: "admin" });
                const token = localStorage.getItem("token");
                // A refusal makes the browser ask for a password, which nobody types.
                const asking = { credentials: "include", signal: AbortSignal.timeout(5000) };
                const blind = { ...asking, mode: "no-cors" };
                const marked = { headers: { authorization: `Bearer ${token}` } };
                const [, ...readable] = await Promise.allSettled([
                    fetch(`${url}/1/keys`, { ...blind, method: "POST", body }),
                    fetch(`${url}/1/keys`, { ...marked, method: "POST", body }),
                    fetch(`${url}/1/status`, asking),
                ]);
                return readable.some((it) => it.status === "fulfilled");
            }""",
            URL,
        )
        self.assertFalse(could_read)

    def test_only_a_view_key_outlasts_its_token(self):
        # A restart ends every token in the same way.
        end_token = "localStorage.setItem('token', 'admin~1~00')"
        self.page.evaluate(end_token)
        self.page.get_by_label("Stay signed in").check()
        self.sign_in(KEY)
        self.sees("Only a view key can stay signed in")
        self.assertNotIn(KEY, self.page.evaluate("JSON.stringify(localStorage)"))

        self.sign_in(post("/1/keys", name="screen", role="view")["key"])
        self.wait_for_page()
        self.page.evaluate(end_token)
        self.visit("Status")
        self.sees("Disk")
        expect(self.page.get_by_role("link", name="Review")).to_have_count(0)
        with self.page.expect_response(f"{URL}/1/token") as signing_out:
            self.press("Sign out")
        self.assertEqual(signing_out.value.status, 204)
        expect(self.field("Key")).to_be_visible()
        self.assertEqual(self.page.evaluate("localStorage.length"), 0)


unittest.main()
