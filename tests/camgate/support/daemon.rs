use std::{
    fs::{self, File},
    ops::Deref,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    sync::LazyLock,
};

use tempfile::TempDir;

use super::*;

pub const ADMIN_KEY: &str = "the-admin-key-of-the-tests";

pub static ASSETS: LazyLock<PathBuf> = LazyLock::new(|| {
    let assets = cache().join("assets");
    bare_camgate()
        .args(["setup", "--with", "ocr", "--no-github"])
        .env("CAMGATE_ASSETS", &assets)
        .succeeds();
    assets
});

/// Tiny models whose answers are known, and rendered serial numbers.
pub static GRAPHS: LazyLock<PathBuf> = LazyLock::new(|| {
    let [script, packages] = ["tests/python/make_graphs.py", "requirements.txt"]
        .map(|path| fs::read(project().join(path)).unwrap());
    made_once(&[&script, &packages], |folder| {
        python("make_graphs.py").arg(folder).succeeds();
    })
});

/// The binary, with none of the caller's own settings.
pub fn bare_camgate() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_camgate"));
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("CAMGATE_")) {
        command.env_remove(name);
    }
    command.env("CAMGATE_CONFIG", "/dev/null").stdin(Stdio::null());
    command
}

pub fn camgate() -> Command {
    let mut command = bare_camgate();
    command.env("CAMGATE_ASSETS", &*ASSETS);
    command
}

/// A gateway or a tenant with a data directory of its own. It derefs to its admin's client.
pub struct Daemon {
    process: Option<Process>,
    pub folder: TempDir,
    pub data: PathBuf,
    pub variables: Vec<(&'static str, String)>,
    subcommand: &'static str,
    admin: Client,
}

impl Daemon {
    pub fn start() -> Self {
        Self::with("")
    }

    pub fn with(config: &str) -> Self {
        Self::stopped("serve", config).started()
    }

    pub fn with_clock(config: &str, time: &str) -> Self {
        Self::stopped("serve", config).with_own_clock(time).started()
    }

    /// A wall clock in UTC. Set to a date it stands still, and set to an offset such as `-1h` it runs.
    pub fn with_own_clock(self, time: &str) -> Self {
        let mut daemon = self;
        let library =
            format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
        assert!(Path::new(&library).exists());
        let file = daemon.path("clock").display().to_string();
        daemon.variables.extend([
            ("LD_PRELOAD", library),
            ("FAKETIME_TIMESTAMP_FILE", file),
            ("TZ", "UTC".into()),
        ]);
        daemon.variables.extend(
            ["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC"].map(|name| (name, "1".into())),
        );
        daemon.set_clock(time);
        daemon
    }

    pub fn set_clock(&self, time: &str) {
        fs::write(self.path("new clock"), time).unwrap();
        fs::rename(self.path("new clock"), self.path("clock")).unwrap();
    }

    pub fn stopped(subcommand: &'static str, config: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let admin = Client::new(format!("http://127.0.0.1:{}", free_port()), Some(ADMIN_KEY));
        let variables = vec![("CAMGATE_ADMIN_KEY", ADMIN_KEY.into())];
        let daemon = Self {
            process: None,
            data: folder.path().join("data"),
            folder,
            variables,
            subcommand,
            admin,
        };
        daemon.configure(config);
        daemon
    }

    pub fn configure(&self, config: &str) {
        // A file with no byte in it counts as missing.
        fs::write(self.path("camgate.toml"), if config.is_empty() { "\n" } else { config })
            .unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn started(mut self) -> Self {
        self.run();
        self
    }

    /// A subcommand with this daemon's settings.
    pub fn cli(&self, arguments: &[&str]) -> Command {
        let mut command = camgate();
        command
            .env("CAMGATE_CONFIG", self.path("camgate.toml"))
            .env("CAMGATE_DATA_DIR", &self.data);
        command.env("CAMGATE_LISTEN", self.address()).envs(self.variables.clone()).args(arguments);
        command
    }

    pub fn run(&mut self) {
        let log = File::options().append(true).create(true).open(self.path("log")).unwrap();
        let child = self
            .cli(&[self.subcommand])
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap();
        let mut process = Process(child);
        wait_until("the daemon is ready", || {
            assert!(process.0.try_wait().unwrap().is_none(), "the daemon exited");
            self.try_get("/healthz").is_some()
        });
        // The thread that embeds and clusters runs only on an idle core, and the other tests leave
        // none. Only root may change that.
        let id = process.0.id().to_string();
        Command::new("chrt").args(["--all-tasks", "--other", "--pid", "0", &id]).output().unwrap();
        self.process = Some(process);
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn stop(&mut self) {
        self.signal("TERM");
        assert_eq!(self.exit_code(), Some(0));
    }

    pub fn signal(&self, name: &str) {
        self.process.as_ref().unwrap().signal(name);
    }

    /// How many files and sockets it has open.
    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.process.as_ref().unwrap().0.id())).unwrap().count()
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        let mut process = self.process.take().unwrap();
        eventually("the daemon exits", || process.0.try_wait().unwrap()).code()
    }

    pub fn crash_and_restart(&mut self) {
        self.kill();
        self.run();
    }

    pub fn restart(&mut self) {
        self.stop();
        self.run();
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.path("log")).unwrap_or_default()).into()
    }

    pub fn status(&self) -> Value {
        self.get("/1/status").ok()
    }

    pub fn finish_work(&self) {
        wait_until("no capture is pending", || self.status()["pending_captures"] == 0);
    }

    /// Defines a cluster, runs it, and returns the run once it has ended.
    #[track_caller]
    pub fn cluster(&self, mut definition: Value) -> Value {
        definition["name"] = json!("all");
        let id = self.post("/1/clusters", definition).ok()["cluster_id"].take();
        self.ended(&self.post(&format!("/1/clusters/{}/runs", id.text()), json!({})).ok())
    }

    pub fn run_batch(&self, selection: Value) -> Value {
        let batch = self.post("/1/batches", selection).ok();
        let batch = format!("/1/batches/{}", batch["batch_id"].text());
        self.post(&format!("{batch}/submit"), json!({})).ok();
        eventually("the batch ends", || {
            Some(self.get(&batch).ok()).filter(|it| it["status"] == "COMPLETED")
        })
    }

    pub fn ended(&self, run: &Value) -> Value {
        eventually("the run ends", || {
            Some(self.get(&path_of(run)).ok()).filter(|it| !it["ended_at"].is_null())
        })
    }

    pub fn new_key(&self, fields: Value) -> Client {
        self.with_key(Some(self.post("/1/keys", fields).ok()["key"].text()))
    }

    /// `camgate models add`, with options separated by spaces.
    pub fn add_model(&self, file: &Path, options: &str) -> Command {
        let mut command = self.cli(&["models", "add"]);
        command.current_dir(&*GRAPHS).arg(file).args(options.split_whitespace());
        command
    }

    pub fn media_files(&self) -> Vec<PathBuf> {
        files_in(&self.data.join("media"))
    }

    pub fn file_of(&self, media_id: &str) -> PathBuf {
        self.media_files().into_iter().find(|path| path.file_stem().unwrap() == media_id).unwrap()
    }

    #[track_caller]
    pub fn assert_stores_nothing(&self) {
        assert_eq!(self.status()["media"], 0);
        wait_until("no file is left", || self.media_files().is_empty());
    }
}

impl Deref for Daemon {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.admin
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let log = self.log();
            let status = self.try_get("/1/status").map(|it| it.text()).unwrap_or_default();
            eprintln!(
                "--- {} ---\n{}{status}",
                self.subcommand,
                &log[log.floor_char_boundary(log.len().saturating_sub(3000))..]
            );
        }
    }
}

pub fn path_of(run: &Value) -> String {
    format!("/1/clusters/{}/runs/{}", run["cluster_id"].text(), run["run_id"].text())
}

pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(folder).sort_by_file_name().into_iter().flatten();
    entries.filter(|entry| entry.file_type().is_file()).map(|entry| entry.into_path()).collect()
}

pub fn copy_tree(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    // A copy of a link would lead back to the original.
    Command::new("cp").arg("-a").args([&from.canonicalize().unwrap(), to]).succeeds();
}
