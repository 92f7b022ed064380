//! Somebody who pastes the manual's examples into a shell, in a home folder of their own.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::{fs::symlink, process::CommandExt},
    path::PathBuf,
    process::{Command, Stdio},
};

use regex::Regex;
use tempfile::TempDir;

use super::page::{self, Example};
use crate::support::*;

/// Any failure ends the shell. `make run` does what the real one does after its build, and stands
/// for a restart if the gateway is running. `Daemon::run` says why it calls `chrt`.
const PROFILE: &str = r#"
set -e -o pipefail
make() {
    if [ -n "$GATEWAY" ]; then kill $GATEWAY; wait $GATEWAY; fi
    target/release/camgate serve ${2#ARGS=} >> gateway.log 2>&1 &
    GATEWAY=$!
    until curl -s "http://$CAMGATE_LISTEN/healthz"; do kill -0 $GATEWAY; sleep 0.1; done
    chrt --all-tasks --other --pid 0 $GATEWAY 2>/dev/null || true
}
"#;

pub struct Reader {
    home: TempDir,
    shell: Process,
    /// The manual's addresses and ports, each with one on loopback that takes its place.
    stand_ins: Vec<(&'static str, String)>,
}

impl Reader {
    /// As after the build and the set-up of `make run`.
    pub fn new() -> Self {
        let home = TempDir::new().unwrap();
        for (original, link) in [
            (ASSETS.clone(), ".local/share/camgate/assets"),
            (env!("CARGO_BIN_EXE_camgate").into(), "target/release/camgate"),
        ] {
            let link = home.path().join(link);
            fs::create_dir_all(link.parent().unwrap()).unwrap();
            symlink(original, link).unwrap();
        }
        let address = format!("127.0.0.1:{}", free_port());
        let mut bash = Command::new("bash");
        bash.env_clear().env("PATH", "/usr/bin:/bin").env("HOME", home.path());
        bash.env("CAMGATE_LISTEN", &address).env("CAMGATE_CONFIG", "camgate.toml");
        bash.env("ORT_DISABLE_TELEMETRY", "1").current_dir(&home).process_group(0);
        let shell = Process(bash.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
        let mut reader = Self { home, shell, stand_ins: vec![("127.0.0.1:8000", address)] };
        reader.give("camgate.toml", b"");
        reader.give(".curlrc", b"fail-with-body");
        reader.run(PROFILE);
        reader
    }

    /// With a running gateway, and the top of api.md done.
    pub fn at_a_gateway() -> Self {
        let mut reader = Self::new();
        reader.run("make run");
        reader.give("photo.jpg", &PERSON);
        reader.give("clip.mp4", &person_clip(5, &[(0, 4)]));
        reader.follow("api.md", "HTTP API");
        reader
    }

    pub fn give(&self, name: &str, bytes: &[u8]) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn give_model(&self, name: &str, graph: &str) {
        self.give(name, &fs::read(GRAPHS.join(format!("{graph}.onnx"))).unwrap());
    }

    pub fn file(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn stand_in(&mut self, written: &'static str, real: impl ToString) {
        self.stand_ins.push((written, real.to_string()));
    }

    pub fn stand_in_for_the_stream(&mut self) -> Process {
        let port = free_port();
        self.give("stream.mp4", &person_clip(300, &[(0, 299)]));
        self.stand_in("10.0.0.5/stream1", format!("127.0.0.1:{port}/live"));
        rtsp_camera(port, &self.path("stream.mp4"), &["h264"])
    }

    pub fn follow_page(&mut self, name: &str) {
        for section in page::sections(&project().join("docs").join(name)) {
            self.try_out(section.examples);
        }
    }

    pub fn follow(&mut self, name: &str, heading: &str) {
        let sections = page::sections(&project().join("docs").join(name));
        let section = sections.into_iter().find(|section| section.heading == heading);
        let examples = section.map(|section| section.examples).unwrap_or_default();
        assert!(!examples.is_empty(), "{name} has no example under {heading:?}");
        self.try_out(examples);
    }

    /// All that the commands print.
    pub fn run(&mut self, script: &str) -> String {
        self.give("commands", script.as_bytes());
        let shell = &mut self.shell.0;
        writeln!(shell.stdin.as_ref().unwrap(), ". ./commands </dev/null >output 2>&1; echo")
            .unwrap();
        let is_alive = BufReader::new(shell.stdout.as_mut().unwrap()).lines().next().is_some();
        let output = String::from_utf8_lossy(&self.file("output")).trim().to_string();
        assert!(is_alive, "this failed:\n{script}\n\n{output}");
        output
    }

    fn try_out(&mut self, examples: Vec<Example>) {
        for example in examples {
            match example {
                Example::Settings(settings) => {
                    self.give("camgate.toml", self.on_loopback(&settings).as_bytes());
                    self.run("make run");
                }
                Example::Commands { script, shown } => {
                    self.paste(&self.on_loopback(&script), &shown.unwrap_or_default());
                }
            }
        }
    }

    /// A test is faster than a person, so a command that only reads may have to ask again.
    fn paste(&mut self, script: &str, shown: &str) {
        let only_reads = [" -d ", " -F ", " -X "].iter().all(|option| !script.contains(option));
        wait_until(&format!("this prints what is shown:\n{script}"), || {
            let output = self.run(script);
            let warns = output.contains(r#""warnings":[""#);
            assert!(!warns || shown.contains("warnings"), "{script}\n\n{output}");
            let is_as_shown = page::matches(shown, &output);
            assert!(is_as_shown || only_reads, "{script}\n\nshows:\n{shown}\n\nprints:\n{output}");
            is_as_shown
        });
    }

    fn on_loopback(&self, example: &str) -> String {
        let written: Vec<_> = self.stand_ins.iter().map(|(text, _)| regex::escape(text)).collect();
        let replace = |found: &regex::Captures| {
            self.stand_ins.iter().find(|(text, _)| *text == &found[0]).unwrap().1.clone()
        };
        let example = Regex::new(&written.join("|")).unwrap().replace_all(example, replace);
        let host = Regex::new(r"\d+\.\d+\.\d+\.\d+|\w\.(local|example)|://[a-z]").unwrap();
        for found in host.find_iter(&example) {
            assert_eq!(found.as_str(), "127.0.0.1", "a host has no stand-in:\n{example}");
        }
        example.into()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let group = format!("-{}", self.shell.0.id());
        let _ = Command::new("kill").args(["-KILL", "--", &group]).output();
        if std::thread::panicking() {
            eprintln!("{}", fs::read_to_string(self.path("gateway.log")).unwrap_or_default());
        }
    }
}
