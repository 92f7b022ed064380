//! Subcommands and wiring.

mod assets;
mod backup;
mod check;
mod client;
mod detect;
mod discover;
mod draw;
mod export;
mod import;
mod keys;
mod labelled_folder;
mod manual;
mod models;
mod parts;
mod rehearsal;
mod report;
mod rule_trial;
mod score;
mod serve;
mod setup;
mod status;
mod sync;
mod table;
mod train;
mod versions;

use std::{
    env,
    fs::File,
    io::{self, IsTerminal, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use tracing_subscriber::EnvFilter;

use crate::{
    config::{self, Config, LogFormat},
    memory,
};

/// A gateway beside the cameras: it stores their pictures and clips, finds things in them, and
/// syncs to the cloud when it can.
#[derive(Parser)]
#[command(version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// The settings file [default: /etc/camgate/camgate.toml, if it can be read]
    #[arg(long, global = true, value_name = "FILE", env = "CAMGATE_CONFIG")]
    config: Option<PathBuf>,
    /// Where everything is stored [env: CAMGATE_DATA_DIR]
    #[arg(long, global = true, value_name = "DIR")]
    data_dir: Option<String>,
}

#[derive(Subcommand)]
enum Command {
    /// Fetch ONNX Runtime, the built-in models and sample pictures
    Setup(setup::Options),
    /// Run the gateway
    Serve(Listen),
    /// Receive the gateways of a tenant
    Tenant(Listen),
    /// Run the model on files, with no daemon
    Detect(detect::Options),
    /// Ask a running daemon how it is doing
    Status(status::Options),
    /// Make, list and revoke keys
    Keys(keys::Options),
    /// Learn your own parts from a folder of pictures
    Train(train::Options),
    /// Add, score, deploy and delete models
    Models(models::Options),
    /// Load a folder of pictures and clips into a subject
    Import(import::Options),
    /// Write the labels as a training set, or search results as CSV
    Export(export::Options),
    /// Control syncing with the tenant
    Sync(sync::Options),
    /// Compare journal, index and files, with the daemon stopped
    Check(check::Options),
    /// List the gateways on this network
    Discover(discover::Options),
    /// Copy all data to a new folder, while the daemon runs
    Backup { folder: PathBuf },
    /// Fill an empty data directory from a backup
    Restore { folder: PathBuf },
    /// Work with the settings
    #[command(subcommand)]
    Config(ConfigAction),
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Manual { folder: PathBuf },
}

#[derive(Subcommand)]
enum ConfigAction {
    /// Find what would stop `serve`, without starting or changing anything
    Check,
}

#[derive(Args)]
struct Listen {
    /// The address and port to listen on [env: CAMGATE_LISTEN]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
}

pub fn main() -> ! {
    memory::tune_allocator();
    crate::infer::forbid_telemetry();
    let code = match run(Cli::parse()) {
        Ok(code) => code,
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|it: &io::Error| it.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("camgate: {error:#}");
            ExitCode::FAILURE
        }
    };
    let _ = io::stdout().flush();
    // An ordinary exit runs ONNX Runtime's destructors, which crashes a worker that is still inside it.
    #[expect(unsafe_code, reason = "the standard library has no exit without destructors")]
    // SAFETY: it takes no pointer and does not return.
    unsafe {
        libc::_exit(i32::from(code != ExitCode::SUCCESS))
    }
}

fn run(cli: Cli) -> Result<ExitCode> {
    let file = cli
        .config
        .clone()
        .or_else(|| File::open(config::PACKAGED_FILE).ok().map(|_| config::PACKAGED_FILE.into()));
    let config = cli.settings(file.as_deref())?;
    start_log(config.log_format);
    // This fails only if a provider is installed already.
    let _ = config::pem::provider().install_default();
    match cli.command {
        Command::Setup(options) => block_on(setup::run(&config, &options))?,
        Command::Serve(_) => block_on(serve::gateway(config))?,
        Command::Tenant(_) => block_on(serve::tenant(config))?,
        Command::Detect(options) => return detect::run(&config, &options),
        Command::Status(options) => block_on(status::run(&config, options))?,
        Command::Keys(options) => block_on(keys::run(&config, options))?,
        Command::Train(options) => block_on(train::run(&config, options))?,
        Command::Models(options) => block_on(models::run(&config, options))?,
        Command::Import(options) => return block_on(import::run(&config, options)),
        Command::Export(options) => block_on(export::run(&config, options))?,
        Command::Sync(options) => block_on(sync::run(&config, options))?,
        Command::Check(options) => return check::run(&config, &options),
        Command::Discover(options) => block_on(discover::run(options))?,
        Command::Backup { folder } => backup::save(&config, &folder)?,
        Command::Restore { folder } => backup::restore(&config, &folder)?,
        Command::Config(ConfigAction::Check) => block_on(rehearsal::run(&config))?,
        Command::Manual { folder } => manual::write(&folder)?,
    }
    Ok(ExitCode::SUCCESS)
}

impl Cli {
    fn settings(&self, file: Option<&Path>) -> Result<Config> {
        let listen = match &self.command {
            Command::Serve(it) | Command::Tenant(it) => it.listen.clone(),
            _ => None,
        };
        let flags = [("--data-dir", self.data_dir.clone()), ("--listen", listen)];
        let flags = flags.into_iter().filter_map(|(flag, value)| Some((flag.into(), value?)));
        let variables = env::vars_os()
            .filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        Ok(config::load(file, variables.chain(flags))?)
    }
}

fn start_log(format: LogFormat) {
    let filter =
        EnvFilter::try_from_env("CAMGATE_LOG").unwrap_or_else(|_| EnvFilter::new("camgate=info"));
    // When asked for detail, reqwest would log addresses that hold passwords.
    let filter = "reqwest=off".parse().into_iter().fold(filter, EnvFilter::add_directive);
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    match format {
        LogFormat::Text => log.with_target(false).with_ansi(io::stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
}

fn block_on<T>(task: impl Future<Output = Result<T>>) -> Result<T> {
    // These threads only move bytes. On a small box a second one costs more in wake-ups than it gives.
    let io_threads =
        std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(4));
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(io_threads)
        .max_blocking_threads(48)
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(task);
    // A read that is stuck on a slow disk or a dead host must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
