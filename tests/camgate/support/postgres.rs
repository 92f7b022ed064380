use std::{
    fs,
    net::TcpStream,
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use tempfile::TempDir;

use super::*;

pub struct Postgres {
    process: Process,
    pub port: u16,
    folder: TempDir,
}

/// Neither PostgreSQL nor PgBouncer will run as root.
fn unprivileged(program: &Path, folder: &TempDir) -> Command {
    let mut command = Command::new(program);
    command.current_dir(folder).stderr(Stdio::null());
    if rustix::process::geteuid().is_root() {
        const NOBODY: u32 = 65534;
        for entry in walkdir::WalkDir::new(folder) {
            chown(entry.unwrap().path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

impl Postgres {
    pub fn start() -> Self {
        Self::start_in(TempDir::new().unwrap(), "")
    }

    /// It shows the certificate `server` of the returned authority.
    pub fn with_tls() -> (Self, Pki) {
        let folder = TempDir::new().unwrap();
        let pki = Pki::new(folder.path());
        let options = "--ssl=on --ssl_cert_file=../server.pem --ssl_key_file=../server.key";
        (Self::start_in(folder, options), pki)
    }

    fn start_in(folder: TempDir, options: &str) -> Self {
        let port = free_port();
        copy_tree(&Self::empty_database(), &folder.path().join("db"));
        let child = unprivileged(&Self::tool("postgres"), &folder)
            .args(["-D", "db", "-h", "127.0.0.1", "-k", "", "-p", &port.to_string()])
            .args(options.split_whitespace())
            .spawn()
            .unwrap();
        let postgres = Self { process: Process(child), port, folder };
        wait_until("PostgreSQL is ready", || {
            postgres.psql("SELECT 1").output().unwrap().status.success()
        });
        postgres
    }

    fn empty_database() -> PathBuf {
        const OPTIONS: &str = "-D db --no-sync --auth=trust --username=camgate --encoding=UTF8 \
                               --no-locale --wal-segsize=1";
        let initdb = Self::tool("initdb");
        let version = Command::new(&initdb).arg("--version").succeeds();
        let made = made_once(&[version.as_bytes(), OPTIONS.as_bytes()], |made| {
            // The unprivileged user may have no way into the target folder.
            let folder = TempDir::new().unwrap();
            unprivileged(&initdb, &folder).args(OPTIONS.split(' ')).succeeds();
            copy_tree(&folder.path().join("db"), &made.join("db"));
        });
        made.join("db")
    }

    fn tool(name: &str) -> PathBuf {
        let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        versions
            .map(|it| it.path().join("bin").join(name))
            .filter(|it| it.exists())
            .max()
            .unwrap_or(name.into())
    }

    pub fn url(&self) -> String {
        format!("postgres://camgate@127.0.0.1:{}/postgres", self.port)
    }

    pub fn objects(&self) -> PathBuf {
        self.folder.path().join("objects")
    }

    pub fn tenant_config(&self) -> String {
        self.tenant_config_at(&self.url())
    }

    /// For another way to the same database.
    pub fn tenant_config_at(&self, address: &str) -> String {
        format!("[tenant]\ndatabase = {address:?}\nobjects = {:?}\n", self.objects())
    }

    /// The tables first, since an object is stored before its row names it.
    pub fn back_up(&self, folder: &Path) {
        fs::create_dir(folder).unwrap();
        let dump = folder.join("tables.sql");
        Command::new(Self::tool("pg_dump"))
            .args(["--schema=acme", &self.url(), "--file"])
            .arg(dump)
            .succeeds();
        // Objects that go meanwhile are not copied.
        Command::new("cp").arg("-a").args([&self.objects(), folder]).output().unwrap();
    }

    pub fn restore(&self, folder: &Path) {
        self.run("DROP SCHEMA acme CASCADE");
        self.run(&format!("\\include '{}'", folder.join("tables.sql").display()));
        copy_tree(&folder.join("objects"), &self.objects());
    }

    pub fn run(&self, sql: &str) {
        self.psql(sql).succeeds();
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

/// With Debian's settings, but for its paths, its port and its pool.
pub struct PgBouncer {
    _process: Process,
    pub url: String,
    _folder: TempDir,
}

impl PgBouncer {
    pub fn before(postgres: &Postgres, pool_mode: &str) -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let mut config = format!(
            "[databases]\npostgres = host=127.0.0.1 port={}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = md5\nauth_file = users.txt\npool_mode = {pool_mode}\n",
            postgres.port
        );
        if pool_mode == "transaction" {
            // By luck a client often gets the same server connection again. Wiping it after each
            // transaction makes any reliance on that fail every time.
            config += "server_reset_query_always = 1\n";
        }
        fs::write(folder.path().join("pgbouncer.ini"), config).unwrap();
        fs::write(folder.path().join("users.txt"), "\"camgate\" \"hunter2\"\n").unwrap();
        let mut pgbouncer = unprivileged(Path::new("/usr/sbin/pgbouncer"), &folder);
        let process = Process(pgbouncer.arg("pgbouncer.ini").spawn().unwrap());
        wait_until("PgBouncer listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        let url = format!("postgres://camgate:hunter2@127.0.0.1:{port}/postgres");
        Self { _process: process, url, _folder: folder }
    }
}
