use std::{
    fs,
    os::unix::{fs::chown, process::CommandExt},
    path::PathBuf,
    process::{Command, Stdio},
};

use tempfile::TempDir;

use super::*;

pub struct Postgres {
    process: Process,
    port: u16,
    folder: TempDir,
}

impl Postgres {
    pub fn start() -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        // PostgreSQL will not run as root.
        let user = rustix::process::geteuid().is_root().then_some(65534);
        chown(&folder, user, user).unwrap();
        let server = |name: &str| {
            let mut command = Command::new(Self::tool(name));
            command.current_dir(&folder).args(["-D", "db"]).stderr(Stdio::null());
            user.into_iter().fold(&mut command, |command, id| command.uid(id).gid(id));
            command
        };
        server("initdb")
            .args([
                "--no-sync",
                "--auth=trust",
                "--username=camgate",
                "--encoding=UTF8",
                "--no-locale",
            ])
            .succeeds();
        let child = server("postgres")
            .args(["-h", "127.0.0.1", "-k", "", "-p", &port.to_string()])
            .spawn()
            .unwrap();
        let postgres = Self { process: Process(child), port, folder };
        wait_until("PostgreSQL is ready", || {
            postgres.psql("SELECT 1").output().unwrap().status.success()
        });
        postgres
    }

    fn tool(name: &str) -> PathBuf {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        versions
            .map(|it| it.path().join("bin").join(name))
            .filter(|it| it.exists())
            .max()
            .unwrap_or(name.into())
    }

    fn url(&self) -> String {
        format!("postgres://camgate@127.0.0.1:{}/postgres", self.port)
    }

    pub fn objects(&self) -> PathBuf {
        self.folder.path().join("objects")
    }

    pub fn tenant_config(&self) -> String {
        format!("[tenant]\ndatabase = {:?}\nobjects = {:?}\n", self.url(), self.objects())
    }

    fn psql(&self, sql: &str) -> Command {
        let mut psql = Command::new(Self::tool("psql"));
        psql.args(["-XAt", &self.url(), "-c", sql]);
        psql
    }

    /// The rows of a query whose one column is JSON.
    pub fn rows(&self, sql: &str) -> Vec<Value> {
        self.psql(sql).succeeds().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Unlike a kill, this ends its helper processes too.
        self.process.signal("QUIT");
        let _ = self.process.0.wait();
    }
}
