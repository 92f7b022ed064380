"""What cameras do over FTP, with ftplib: ftp_camera.py PORT KEY PHOTO."""

import ftplib
import io
import sys
import unittest
from pathlib import Path

PORT, KEY, PHOTO = int(sys.argv[1]), sys.argv[2], Path(sys.argv[3]).read_bytes()


class Camera(unittest.TestCase):
    def setUp(self):
        self.ftp = self.enterContext(ftplib.FTP())
        self.ftp.connect("127.0.0.1", PORT)
        self.ftp.login("anyone", KEY)

    def send(self, command, content):
        self.ftp.storbinary(command, io.BytesIO(content))

    def test_makes_folders_and_renames_a_temporary_name(self):
        for folder in ("2026-01-31", "Tor Süd"):
            self.ftp.mkd(folder)
            self.ftp.cwd(folder)
        self.send("STOR part.tmp", PHOTO)
        self.assertEqual(self.ftp.size("part.tmp"), len(PHOTO))
        self.ftp.rename("part.tmp", "final.jpg")
        self.assertEqual(self.ftp.nlst(), ["final.jpg"])

    def test_is_actively_connected_to_and_may_delete_what_it_sent(self):
        self.ftp.set_pasv(False)
        self.send("STOR ../../etc/active.jpg", PHOTO)
        self.ftp.delete("/etc/active.jpg")

    def test_sends_other_files(self):
        self.send("STOR test", b"")
        self.send("STOR results.csv", b"1,pass\r\n")
        self.send("APPE results.csv", b"2,fail\r\n")
        self.send("STOR overlay.jpg", b"<svg/>" * 100_000)

    def test_is_not_confirmed_what_is_not_stored_and_gets_nothing_back(self):
        with self.assertRaises(ftplib.error_temp):
            self.send("STOR cut.jpg", PHOTO[: len(PHOTO) // 2])
        with self.assertRaises(ftplib.error_perm):
            self.send("APPE cut.jpg", PHOTO[len(PHOTO) // 2 :])
        with self.assertRaisesRegex(ftplib.error_perm, "551 .* HXVS clip"):
            self.send("STOR motion.264", b"HXVS\xfd" + bytes(2_000_000))
        with self.assertRaisesRegex(ftplib.error_perm, "551 .* unknown format"):
            self.send("STOR frame.raw", bytes(640 * 480))
        self.send("STOR whole.jpg", PHOTO)
        with self.assertRaises(ftplib.error_perm):
            self.send("APPE whole.jpg", b"more")
        with self.assertRaises(ftplib.error_perm):
            self.ftp.retrbinary("RETR whole.jpg", self.fail)


unittest.main(argv=sys.argv[:1])
