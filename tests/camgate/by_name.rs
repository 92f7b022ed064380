//! What a gateway says on the network, inside network namespaces only.

mod privileged {
    use std::{
        io::{BufRead, BufReader},
        process::{Command, Stdio},
    };

    use crate::support::*;

    struct Host(String);

    impl Host {
        fn new() -> Self {
            let host = Self(format!("camgate-test-{:08x}", rand::random::<u32>()));
            Command::new("ip").args(["netns", "add", &host.0]).succeeds();
            host.ip("link set lo up");
            host
        }

        fn ip(&self, arguments: &str) {
            Command::new("ip").args(["-n", &self.0]).args(arguments.split(' ')).succeeds();
        }

        fn run(&self, inner: &Command) -> Command {
            let mut command = Command::new("ip");
            command
                .args(["netns", "exec", &self.0])
                .arg(inner.get_program())
                .args(inner.get_args());
            command.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?))));
            command
        }

        fn serve(&self, daemon: &Daemon, listen: &str) -> Process {
            let log = std::fs::File::create(daemon.path("log")).unwrap();
            let child = self
                .run(&daemon.cli(&["serve", "--listen", listen]))
                .stdout(Stdio::null())
                .stderr(log)
                .spawn();
            let process = Process(child.unwrap());
            wait_until("it listens", || daemon.log().contains("listening"));
            process
        }
    }

    impl Drop for Host {
        fn drop(&mut self) {
            let _ = Command::new("ip").args(["netns", "delete", &self.0]).status();
        }
    }

    /// A laptop at 198.51.100.1, and hosts whose `eth0` is on its switch but has no address yet.
    fn lan<const N: usize>() -> (Host, [Host; N]) {
        let laptop = Host::new();
        [
            "link add lan type bridge mcast_snooping 0",
            "addr add 198.51.100.1/24 dev lan",
            "link set lan up",
        ]
        .iter()
        .for_each(|it| laptop.ip(it));
        let hosts = std::array::from_fn(|number| {
            let host = Host::new();
            laptop.ip(&format!("link add port{number} type veth peer eth0 netns {}", host.0));
            laptop.ip(&format!("link set port{number} master lan up"));
            host.ip("link set eth0 up");
            host
        });
        (laptop, hosts)
    }

    #[test]
    #[ignore = "needs root"]
    fn a_gateway_with_no_broker_sends_nothing_and_keeps_no_device_id() {
        let (host, mut daemon) = (Host::new(), Daemon::stopped("serve", ""));
        let home = daemon.path("home");
        std::fs::create_dir(&home).unwrap();
        daemon.variables.push(("HOME", home.display().to_string()));
        // The binary must see to this itself, whatever it inherits.
        daemon.variables.push(("ORT_DISABLE_TELEMETRY", "0".into()));
        let _process = host.serve(&daemon, "127.0.0.1:8000");
        // Left to itself, ONNX Runtime looks up its maker's host within this time.
        std::thread::sleep(std::time::Duration::from_secs(20));

        let counters = host.run(Command::new("nstat").args(["--ignore", "--noupdate"])).succeeds();
        assert!(!counters.contains("Out"), "it tried to send something:\n{counters}");
        assert_eq!(files_in(&home), [""; 0].map(std::path::PathBuf::from));
    }

    #[test]
    #[ignore = "needs root"]
    fn the_packaged_settings_also_answer_on_port_80_if_it_is_free() {
        let host = Host::new();
        let answers = |address: &str| {
            let mut curl = Command::new("curl");
            curl.args([
                "--silent",
                "--fail",
                "--noproxy",
                "*",
                &format!("http://{address}/healthz"),
            ]);
            host.run(&curl).output().unwrap().status.success()
        };
        let plain = Daemon::stopped("serve", "");
        let _plain = host.serve(&plain, "127.0.0.1:8000");
        assert!(answers("127.0.0.1:8000") && !answers("127.0.0.1"));

        let packaged = std::fs::read_to_string(project().join("config/camgate.toml")).unwrap();
        let [first, second] = [(); 2].map(|()| Daemon::stopped("serve", &packaged));
        let _first = host.serve(&first, "127.0.0.1:8001");
        assert!(answers("127.0.0.1:8001") && answers("127.0.0.1"));
        let _second = host.serve(&second, "127.0.0.1:8002");
        assert!(answers("127.0.0.1:8002"));
        assert_has(&second.log(), "cannot also answer on 127.0.0.1:80 (extra_port)");
    }

    fn discover(laptop: &Host) -> String {
        String::from_utf8(
            laptop.run(camgate().args(["discover", "--seconds", "2"])).output().unwrap().stdout,
        )
        .unwrap()
    }

    #[test]
    #[ignore = "needs root"]
    fn a_gateway_is_found_at_its_current_lan_address_alone_and_says_goodbye() {
        let (laptop, [host]) = lan();
        [
            "link add docker0 type veth peer inside",
            "addr add 203.0.113.1/24 dev docker0",
            "link set docker0 up",
            "link set inside up",
        ]
        .iter()
        .for_each(|it| host.ip(it));
        let daemon = Daemon::stopped("serve", "[mdns]\nhostname = 'Line-3.local'");
        let process = host.serve(&daemon, "0.0.0.0:8000");
        let is_found_at = |address: &str| {
            let mut client = python("find_by_name.py");
            client.args(["line-3", ADMIN_KEY]).arg(ASSETS.join("samples/astronaut.png"));
            let learnt = laptop.run(&client).output().unwrap().stdout;
            serde_json::from_slice::<Value>(&learnt).ok()
                == Some(json!([[address], [8000, 8000], "person"]))
        };
        // DHCP answers only after the start, and later gives another address.
        host.ip("addr add 198.51.100.7/24 dev eth0");
        wait_until("it is found", || is_found_at("198.51.100.7"));
        host.ip("addr del 198.51.100.7/24 dev eth0");
        host.ip("addr add 198.51.100.8/24 dev eth0");
        wait_until("it is found at its new address", || is_found_at("198.51.100.8"));
        wait_until("it is listed", || {
            discover(&laptop).contains("http://line-3.local:8000  198.51.100.8  gateway")
        });

        let mut watcher = Process(
            laptop
                .run(python("find_by_name.py").arg("line-3"))
                .stdout(Stdio::piped())
                .spawn()
                .unwrap(),
        );
        let mut news = BufReader::new(watcher.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        assert_eq!(news.next().unwrap(), "added");
        process.signal("TERM");
        assert_eq!(news.next().unwrap(), "removed");
    }

    #[test]
    #[ignore = "needs root"]
    fn a_host_that_answers_for_the_name_itself_is_not_another_device() {
        let (laptop, [host]) = lan::<1>();
        host.ip("addr add 198.51.100.7/24 dev eth0");
        host.ip("addr add 198.51.100.8/24 dev eth0");
        let mut holding = python("hold_name.py");
        holding.args(["camgate", "198.51.100.7", "198.51.100.8"]);
        let mut holder = Process(host.run(&holding).stdout(Stdio::piped()).spawn().unwrap());
        BufReader::new(holder.0.stdout.take().unwrap()).read_line(&mut String::new()).unwrap();
        let daemon = Daemon::stopped("serve", "");
        let _process = host.serve(&daemon, "198.51.100.7:8000");
        wait_until("it has met the other", || {
            daemon.log().matches("answering for camgate.local").count() == 2
        });
        wait_until("it keeps its name", || discover(&laptop).contains("//camgate.local"));
        assert!(!daemon.log().contains("another device"));
    }

    #[test]
    #[ignore = "needs root"]
    fn a_second_gateway_of_the_same_name_takes_another_and_one_on_loopback_is_silent() {
        let (laptop, hosts) = lan::<3>();
        let daemons =
            ["", "", "[mdns]\nhostname = 'hidden'"].map(|config| Daemon::stopped("serve", config));
        (0..3).for_each(|number| {
            hosts[number].ip(&format!("addr add 198.51.100.1{number}/24 dev eth0"))
        });
        let _hidden = hosts[2].serve(&daemons[2], "127.0.0.1:8000");
        let _first = hosts[0].serve(&daemons[0], "198.51.100.10:8000");
        wait_until("the first has its name", || discover(&laptop).contains("//camgate.local"));
        let _second = hosts[1].serve(&daemons[1], "0.0.0.0:8000");
        let listed = eventually("both are listed", || {
            Some(discover(&laptop)).filter(|it| {
                it.contains("camgate-2.local:8000  198.51.100.11 ")
                    && it.contains("//camgate.local")
            })
        });
        assert_has(&listed, "//camgate.local:8000    198.51.100.10 ");
        assert!(!listed.contains("hidden"));
        wait_until("it says why", || daemons[1].log().contains("set mdns.hostname"));
    }
}
