//! A running tenant on either of its stores, so that one test serves both.

use std::{collections::BTreeSet, fs};

use super::*;

pub struct TenantStore {
    pub daemon: Daemon,
    postgres: Option<Postgres>,
}

impl TenantStore {
    /// A build without PostgreSQL has the embedded store in any case.
    pub fn start(broker: &Broker, on_postgres: bool) -> Self {
        let postgres = (on_postgres && cfg!(feature = "fleet")).then(Postgres::start);
        let config = postgres.as_ref().map(Postgres::tenant_config).unwrap_or_default();
        Self { daemon: tenant(broker.port, &config), postgres }
    }

    /// Runs `test` once for each store.
    pub fn each(test: impl Fn(&mut Broker, &mut Self)) {
        for on_postgres in [false, true] {
            let mut broker = Broker::start();
            let mut tenant = Self::start(&broker, on_postgres);
            test(&mut broker, &mut tenant);
        }
    }

    pub fn contents(&self) -> BTreeSet<String> {
        match &self.postgres {
            Some(postgres) => postgres.contents(),
            None => self.daemon.contents(),
        }
    }

    /// A rule's occurrences, each as its gateway and its outcome, and the rule's total.
    pub fn rule_records(&self, id: &str) -> (Vec<String>, u64) {
        self.daemon.get(&format!("/1/rules/{id}")).ok();
        let counts = self.daemon.get(&format!("/1/rules/{id}/counts")).ok();
        let occurrences = self.daemon.all(&format!("/1/occurrences?rule_id={id}"));
        let mut lines = Vec::new();
        for occurrence in occurrences.list() {
            let of_a_zone = if occurrence["ended_at"].is_null() { "open" } else { "ended" };
            let outcome = occurrence["verdict"].as_str().unwrap_or(of_a_zone);
            lines.push(format!("{} {outcome}", occurrence["gateway_id"].text()));
        }
        lines.sort();
        (lines, counts["totals"]["total"].as_u64().unwrap())
    }

    /// Says that a gateway is an earlier one renamed, as soon as the tenant takes that answer.
    pub fn confirm_rename(&self, id: &str, earlier: &str) {
        let answer = json!({"renamed_from": earlier});
        wait_until("the rename is confirmed", || {
            self.daemon.post(&format!("/1/gateways/{id}/origin"), answer.clone()).status == 200
        });
    }

    pub fn files(&self) -> Vec<PathBuf> {
        match &self.postgres {
            Some(postgres) => files_in(&postgres.objects()),
            None => self.daemon.media_files(),
        }
    }

    pub fn back_up(&self) {
        let backup = self.daemon.path("backup");
        let _ = fs::remove_dir_all(&backup);
        match &self.postgres {
            Some(postgres) => postgres.back_up(&backup),
            None => drop(self.daemon.cli(&["backup"]).arg(backup).succeeds()),
        }
    }

    pub fn restore(&mut self) {
        let backup = self.daemon.path("backup");
        self.daemon.kill();
        match &self.postgres {
            Some(postgres) => postgres.restore(&backup),
            None => {
                fs::remove_dir_all(&self.daemon.data).unwrap();
                self.daemon.cli(&["restore"]).arg(backup).succeeds();
            }
        }
        self.daemon.run();
    }

    /// With its folder of objects away, a tenant that has stored any must not start.
    pub fn start_without_objects(&mut self) {
        self.daemon.kill();
        if let Some(postgres) = &self.postgres
            && !postgres
                .rows("SELECT 1 FROM acme.media WHERE object_key IS NOT NULL LIMIT 1")
                .is_empty()
        {
            let away = postgres.objects().with_extension("away");
            fs::rename(postgres.objects(), &away).unwrap();
            assert_has(&self.daemon.cli(&["tenant"]).fails(), "Mount its disk");
            fs::rename(away, postgres.objects()).unwrap();
        }
        self.daemon.run();
    }
}
