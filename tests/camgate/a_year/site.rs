//! A gateway, a broker and a tenant, and all that can be done to them.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};
use tempfile::TempDir;

use super::facts::{Fact, Facts, Fate, Knowledge};
use crate::support::*;

const LABELS: &str = "/1/subjects/dog/media";
/// Every picture that goes into `camera` fails the first, and keeps the second open.
const RULES: &str = "
[[rules]]
rule_id = 'giraffe'
type = 'inspection'
input_subject = 'camera'
require = [{ subject_uid = 'giraffe' }]
[[rules]]
rule_id = 'no_zebra'
type = 'zone'
input_subject = 'camera'
subjects = ['zebra']
max_count = 0
max_gap_seconds = 3600";

pub struct Site {
    seed: u64,
    random: StdRng,
    pub diary: Vec<&'static str>,
    gateway: Daemon,
    tenant: TenantStore,
    broker: Broker,
    proxy: Proxy,
    is_line_up: bool,
    renames: u32,
    filler: Option<PathBuf>,
    facts: Facts,
    gateway_backup: Option<Knowledge>,
    tenant_backup: Option<Knowledge>,
    /// Losses that were counted, and that a restore has taken out of the gateway's counters.
    forgotten_losses: f64,
    /// The media disk where the gateway sees it, if it has one, and then the disks themselves.
    media_mount: Option<Mount>,
    _disks: Vec<Mount>,
    folder: TempDir,
}

impl Site {
    pub fn new(seed: u64) -> Self {
        let (folder, broker) = (TempDir::new().unwrap(), Broker::start());
        let mut gateway = Daemon::stopped("serve", "").with_own_clock("+0");
        let mut disks = vec![Mount::memory(&folder.path().join("disk"), 40)];
        gateway.data = folder.path().join("disk/data");
        let has_media_disk = seed % 4 >= 2;
        if has_media_disk {
            disks.push(Mount::memory(&folder.path().join("media disk"), 28));
        }
        let mut site = Self {
            tenant: TenantStore::start(&broker, seed.is_multiple_of(2)),
            proxy: Proxy::to(broker.port),
            random: seeded(!seed),
            seed,
            diary: Vec::new(),
            gateway,
            broker,
            is_line_up: true,
            renames: 0,
            filler: None,
            facts: Facts::default(),
            gateway_backup: None,
            tenant_backup: None,
            forgotten_losses: 0.0,
            media_mount: None,
            _disks: disks,
            folder,
        };
        if has_media_disk {
            site.mount_media_disk();
        }
        site.configure();
        site.gateway.run();
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn mount_media_disk(&mut self) {
        self.media_mount = Some(Mount::new(
            &["--bind"],
            &self.path("media disk"),
            &self.gateway.data.join("media"),
        ));
    }

    fn configure(&self) {
        let when_full = if self.seed.is_multiple_of(5) { "refuse" } else { "drop" };
        let more = format!(
            "media = 'all'\n[retention]\nmax_age = '30 days'\nwhen_full = '{when_full}'{RULES}"
        );
        self.gateway.configure(&sync_config(
            self.proxy.port,
            &format!("line-{}", self.renames),
            &more,
        ));
    }

    /// Whether it was answered with success. A full disk and media that is gone are the only excuses.
    fn was_taken(reply: &Reply) -> bool {
        assert!(
            matches!(reply.status, 200 | 204 | 404 | 507),
            "{}: {}",
            reply.status,
            reply.text()
        );
        reply.status < 300
    }

    pub fn upload(&mut self) {
        for _ in 0..self.random.random_range(2..12) {
            let bytes = noise(self.random.random_range(20_000..700_000), self.random.random());
            // The model looks at those that go into `camera`.
            let subject = if self.random.random_ratio(1, 8) { "camera" } else { "cat" };
            let event = bulky_text(self.random.random_range(1..12_000), 0);
            let reply = self.gateway.form(
                &format!("/1/subjects/{subject}/media"),
                &[("custom_data", &event)],
                &bytes,
            );
            if Self::was_taken(&reply) {
                self.facts.add(reply.json()["media_id"].text(), Fact::Stored { md5: md5(&bytes) });
            }
        }
    }

    /// Often one of the first few, so that the same pictures are changed before and after restores.
    fn some_picture(&mut self) -> Option<String> {
        let mut ids = self.facts.media_ids();
        if self.random.random_bool(0.6) {
            ids.truncate(4);
        }
        ids.choose(&mut self.random).cloned()
    }

    pub fn label(&mut self) {
        for _ in 0..2 {
            let Some(id) = self.some_picture() else { return };
            let label = *[Some("True"), Some("False"), Some("Sidelined"), None]
                .choose(&mut self.random)
                .unwrap();
            let reply = match label {
                Some(consensus) => {
                    self.gateway.post(LABELS, json!({"media_id": id, "consensus": consensus}))
                }
                None => self.gateway.delete(&format!("{LABELS}?media_id={id}")),
            };
            if Self::was_taken(&reply) {
                self.facts.add(&id, Fact::Labelled(label));
            }
            let tags = json!({"meta_tags": [self.random.random::<u32>().to_string()]});
            Self::was_taken(&self.gateway.post(&format!("/1/media/{id}"), tags));
        }
    }

    pub fn delete(&mut self) {
        let Some(id) = self.facts.media_ids().choose(&mut self.random).cloned() else { return };
        if Self::was_taken(&self.gateway.delete(&format!("/1/media/{id}"))) {
            self.facts.add(&id, Fact::Deleted);
        }
    }

    pub fn toggle_line(&mut self) {
        self.is_line_up = !self.is_line_up;
        self.proxy.set(if self.is_line_up { Line::Good } else { Line::Down });
        self.proxy.cut();
    }

    /// Waits until the two ends have compared and nothing is left to send.
    pub fn settle(&mut self) {
        if !self.is_line_up {
            self.toggle_line();
        }
        // Results cannot be stored while the disk is full, and media is not synced before they are.
        self.clear_filler();
        self.gateway.wait_compared();
        while let Some(earlier) = self.latest_id_in_question() {
            self.tenant.confirm_rename(&format!("line-{}", self.renames), &earlier);
            self.gateway.wait_compared();
        }
        self.facts.synced();
    }

    /// The tenant asks whether the gateway was renamed, and again if a restore has lost the answer.
    fn latest_id_in_question(&self) -> Option<String> {
        let gateway = self.tenant.daemon.get(&format!("/1/gateways/line-{}", self.renames)).ok();
        gateway["may_be_renamed_from"].list().last().map(|id| id.text().to_owned())
    }

    pub fn kill_gateway(&mut self) {
        self.gateway.crash_and_restart();
    }

    pub fn kill_tenant(&mut self) {
        self.tenant.daemon.crash_and_restart();
    }

    pub fn kill_broker(&mut self) {
        self.broker.kill();
        self.broker.run();
    }

    pub fn move_clock(&mut self) {
        self.gateway.set_clock(
            ["+0", "+0", "-1h", "+40d", "+10y", "-1y", "-50y"].choose(&mut self.random).unwrap(),
        );
    }

    pub fn toggle_filler(&mut self) {
        if self.filler.is_some() {
            return self.clear_filler();
        }
        let on_media_disk = self.media_mount.is_some() && self.random.random();
        // camgate looks only at the folders that it has made.
        let folder = self.path(if on_media_disk { "media disk/lost+found" } else { "disk/other" });
        fs::create_dir_all(&folder).unwrap();
        fill_disk(&folder.join("filler"));
        self.filler = Some(folder);
    }

    fn clear_filler(&mut self) {
        if let Some(folder) = self.filler.take() {
            fs::remove_dir_all(folder).unwrap();
        }
    }

    pub fn start_without_disk(&mut self) {
        if self.media_mount.is_none() {
            return self.tenant.start_without_objects();
        }
        self.gateway.kill();
        self.media_mount = None;
        assert_has(&self.gateway.cli(&["serve"]).fails(), "nothing is mounted there");
        self.mount_media_disk();
        self.gateway.run();
    }

    pub fn damage_and_repair(&mut self) {
        // What was damaged before must have been mended, or this would be a second failure on top.
        self.clear_filler();
        self.gateway.stop();
        self.gateway.cli(&["check", "--repair"]).succeeds();
        self.gateway.run();
        self.gateway.stop();
        let way = self.random.random_range(0..3);
        if way == 0 {
            fs::remove_dir_all(self.gateway.data.join("index")).unwrap();
        } else {
            let mut segments = files_in(&self.gateway.data.join("journal"));
            segments.retain(|path| fs::metadata(path).unwrap().len() > 0);
            let segment = segments.choose(&mut self.random).unwrap();
            let mut bytes = fs::read(segment).unwrap();
            let at = self.random.random_range(0..bytes.len());
            bytes[at] ^= 1;
            fs::write(segment, bytes).unwrap();
        }
        if way == 1 {
            self.gateway.cli(&["check", "--repair"]).succeeds();
        }
        let mendings = || self.gateway.log().matches("from the index").count();
        let before = mendings();
        self.gateway.run();
        wait_until("the journal is mended", || {
            way != 2 || self.gateway.log().matches("from the index").count() > before
        });
    }

    pub fn rename(&mut self) {
        self.renames += 1;
        self.configure();
        self.gateway.crash_and_restart();
    }

    pub fn back_up_gateway(&mut self) {
        let backup = self.path("gateway backup");
        let _ = fs::remove_dir_all(&backup);
        self.gateway.cli(&["backup"]).arg(backup).succeeds();
        self.gateway_backup = Some(self.facts.on_gateway.clone());
    }

    pub fn restore_gateway(&mut self) {
        let Some(knowledge) = self.gateway_backup.clone() else { return self.back_up_gateway() };
        self.clear_filler();
        self.forgotten_losses += self.counted_losses();
        self.gateway.kill();
        empty(&self.gateway.data.join("media"));
        empty(&self.gateway.data);
        self.gateway.cli(&["restore"]).arg(self.path("gateway backup")).succeeds();
        self.gateway.run();
        self.facts.on_gateway = knowledge;
        // The restore itself may have found files missing, and counts those anew.
        let losses_in_backup = self.counted_losses().min(self.forgotten_losses);
        self.forgotten_losses -= losses_in_backup;
    }

    pub fn back_up_tenant(&mut self) {
        self.tenant.back_up();
        self.tenant_backup = Some(self.facts.on_tenant.clone());
    }

    pub fn restore_tenant(&mut self) {
        let Some(knowledge) = self.tenant_backup.clone() else { return self.back_up_tenant() };
        self.tenant.restore();
        self.facts.on_tenant = knowledge;
    }

    fn counted_losses(&self) -> f64 {
        let status = self.gateway.status();
        status["retention"]["unsynced"].number() + status["sync"]["lost_media"].number()
    }

    pub fn take_stock(&mut self) {
        self.gateway.set_clock("+0");
        self.settle();
        let last = noise(200_000, self.seed);
        let reply = eventually("it takes pictures", || {
            Some(self.gateway.send("/1/subjects/cat/media", &last)).filter(Self::was_taken)
        });
        self.facts.add(reply.json()["media_id"].text(), Fact::Stored { md5: md5(&last) });
        self.settle();

        let (ours, theirs) = (self.gateway.contents(), self.tenant.contents());
        let lacking: Vec<_> = ours.difference(&theirs).take(5).collect();
        assert!(lacking.is_empty(), "the tenant lacks {lacking:#?}");
        let own_total =
            self.gateway.get("/1/rules/giraffe/counts").ok()["totals"]["total"].number();
        let (occurrences, total) = self.tenant.rule_records("giraffe");
        assert!(total as f64 >= own_total && total >= occurrences.len() as u64, "a total shrank");
        let mut missing = Vec::new();
        for id in self.facts.media_ids() {
            match self.facts.fate_of(&id) {
                Fate::Deleted => assert!(
                    !ours.iter().chain(&theirs).any(|line| line.contains(&id)),
                    "{id} is back"
                ),
                Fate::Kept { md5, labels } => {
                    if !theirs.contains(&format!("file \"{id}\" {md5}")) {
                        missing.push(id.clone());
                    }
                    // The labels of media that retention has removed whole are counted with it.
                    if let Some(labels) =
                        labels.filter(|_| ours.iter().any(|line| line.contains(&id)))
                    {
                        let found = label_in(&theirs, &id);
                        assert!(
                            labels.contains(&found),
                            "{id} is labelled {found:?}, not {labels:?}"
                        );
                    }
                }
                Fate::Open => {}
            }
        }
        let counted = self.counted_losses() + self.forgotten_losses;
        assert!(
            missing.len() as f64 <= counted,
            "{counted} losses are counted, and these are lost: {missing:?}"
        );
        for problem in self.gateway.status()["problems"].list() {
            let tells_of_the_past = ["has been removed", "no longer has", "has been mended"];
            assert!(
                tells_of_the_past.iter().any(|part| problem.text().contains(part)),
                "{problem}"
            );
        }
        self.gateway.stop();
        assert_has(&self.gateway.cli(&["check"]).succeeds(), "agree");
        let acknowledged = self.facts.media_ids().len();
        println!(
            "seed {}: {acknowledged} acknowledged, {} lost, {counted} counted",
            self.seed,
            missing.len()
        );
    }
}

fn label_in(contents: &BTreeSet<String>, media_id: &str) -> Option<&'static str> {
    let association = format!("association null \"{media_id}\" \"dog\"");
    let line = contents.iter().find(|line| line.starts_with(&association))?;
    ["True", "False", "Sidelined"].into_iter().find(|label| line.contains(label))
}

/// Mount points stay.
fn empty(folder: &Path) {
    Command::new("find").arg(folder).args(["-mindepth", "1", "-delete"]).output().unwrap();
}

impl Drop for Site {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- seed {} ---\n{}", self.seed, self.diary.join(", "));
        }
    }
}
