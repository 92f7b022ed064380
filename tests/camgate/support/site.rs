//! Gateways and tenants that sync, and comparing what they hold.

use std::collections::BTreeSet;

use super::*;

pub fn sync_config(port: u16, gateway: &str, more: &str) -> String {
    format!(
        "[sync]\nbroker = 'mqtt://127.0.0.1:{port}'\ntenant_id = 'acme'\ngateway_id = '{gateway}'\nkeep_alive = '3s'\n{more}"
    )
}

pub fn gateway(port: u16, more: &str) -> Daemon {
    Daemon::with(&sync_config(port, "line-1", more))
}

pub fn tenant(port: u16, more: &str) -> Daemon {
    Daemon::stopped("tenant", &sync_config(port, "unused", more)).started()
}

impl Daemon {
    pub fn sync(&self) -> Value {
        self.status()["sync"].take()
    }

    pub fn wait_sent(&self) {
        wait_until("the broker has every event", || self.sync()["unsent_events"] == 0);
    }

    pub fn wait_synced(&self) {
        self.finish_work();
        wait_until("the backlog is empty", || {
            let sync = self.sync();
            sync["backlog_events"] == 0 && sync["backlog_files"] == 0
        });
    }

    /// Waits until the tenant has answered three statuses in a row that found nothing left to do.
    /// A status starts a comparison, so this also holds after either end has been restored.
    pub fn wait_compared(&self) {
        let mut calm_rounds = 0;
        wait_until("the two ends agree", || {
            let before = self.sync();
            // After a long comparison the tenant starts no other for a `keep_alive` or two. The
            // later statuses are therefore those that the gateway repeats at that interval.
            if calm_rounds == 0 {
                self.post("/1/sync", json!({})).ok();
            }
            let after = eventually("the tenant answers", || {
                Some(self.sync()).filter(|after| after["last_ack_at"] != before["last_ack_at"])
            });
            let is_idle = |sync: &Value| {
                ["backlog_events", "backlog_files", "stuck_files"].iter().all(|it| sync[it] == 0)
            };
            let is_calm = is_idle(&before)
                && is_idle(&after)
                && before["counters"]["resends"] == after["counters"]["resends"];
            calm_rounds =
                if is_calm && self.status()["pending_captures"] == 0 { calm_rounds + 1 } else { 0 };
            calm_rounds == 3
        });
    }

    #[track_caller]
    pub fn wait_problem(&self, part: &str) {
        wait_until(part, || {
            self.status()["problems"].list().iter().any(|it| it.text().contains(part))
        });
    }

    pub fn wait_error(&self, part: &str) {
        wait_until(part, || {
            self.sync()["last_error"].as_str().is_some_and(|error| error.contains(part))
        });
    }

    /// Adds `count` detections to some media, which is twice as many events.
    pub fn add_detections(&self, media_id: &str, count: usize) {
        let one = json!({"subject_uid": "cat", "probability": 0.5, "model_id": "elsewhere"});
        for batch in vec![one; count].chunks(1000) {
            self.post(&format!("/1/media/{media_id}/detections"), json!({"detections": batch}))
                .ok();
        }
    }

    /// Every record that can be reached from a subject, and the hash of each file, as lines.
    pub fn contents(&self) -> BTreeSet<String> {
        let mut lines = BTreeSet::new();
        for uid in self.all("/1/subjects").each("/subject_uid") {
            for row in self.all(&format!("/1/subjects/{uid}/media?limit=100")).list() {
                let (media, subject) = (&row["media"], &row["subject"]);
                assert!(
                    lines.insert(association_line(subject, &row["focus"])),
                    "{row} is there twice"
                );
                if lines.insert(media_line(media)) {
                    // Media that is deleted while this page is read has only its id.
                    let file = media["media_url"].as_str().map(|url| self.get(url));
                    let file = file.filter(|reply| reply.status == 200);
                    lines.extend(file.map(|reply| file_line(&media["media_id"], &reply.body)));
                }
            }
            for row in
                self.all(&format!("/1/subjects/{uid}/detections?limit=100&abridged_media=1")).list()
            {
                assert!(lines.insert(detection_line(row)), "{row} is there twice");
            }
        }
        lines.extend(self.all("/1/occurrences?limit=100").list().iter().map(occurrence_line));
        lines
    }
}

impl Postgres {
    pub fn contents(&self) -> BTreeSet<String> {
        let records = |table: &str| self.rows(&format!("SELECT record FROM acme.{table}"));
        let mut lines: BTreeSet<_> = records("media").iter().map(media_line).collect();
        lines.extend(records("associations").iter().map(|it| association_line(it, &it["focus"])));
        lines.extend(records("detections").iter().map(detection_line));
        lines.extend(records("occurrences").iter().map(occurrence_line));
        let files = self.rows(
            "SELECT json_build_array(id, object_key) FROM acme.media WHERE object_key IS NOT NULL AND NOT object_lost",
        );
        lines.extend(files.iter().map(|it| {
            file_line(&it[0], &std::fs::read(self.objects().join(it[1].text())).unwrap())
        }));
        lines
    }
}

fn line(kind: &str, record: &Value, fields: &str) -> String {
    fields.split(' ').fold(kind.into(), |line, field| format!("{line} {}", record[field]))
}

fn media_line(media: &Value) -> String {
    line("media", media, "media_id md5 size image_width created_at")
}

fn association_line(association: &Value, focus: &Value) -> String {
    line(
        &format!("association {focus}"),
        association,
        "media_id subject_uid probability consensus app_data updated_at",
    )
}

fn detection_line(detection: &Value) -> String {
    line(
        "detection",
        detection,
        "detection_id media_id subject_uid focus probability app_data model_id",
    )
}

fn occurrence_line(occurrence: &Value) -> String {
    line("occurrence", occurrence, "occurrence_id media_id rule_id verdict ended_at")
}

fn file_line(media_id: &Value, bytes: &[u8]) -> String {
    format!("file {media_id} {}", md5(bytes))
}

#[track_caller]
pub fn assert_same(ours: &BTreeSet<String>, theirs: &BTreeSet<String>) {
    let (missing, extra): (Vec<_>, Vec<_>) =
        (ours.difference(theirs).take(5).collect(), theirs.difference(ours).take(5).collect());
    assert!(!ours.is_empty() && ours == theirs, "missing: {missing:#?}\nextra: {extra:#?}");
}
