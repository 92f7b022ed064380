//! `camgate status`.

use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;
use clap::Args;
use humantime_serde::re::humantime::format_duration;
use jiff::tz::TimeZone;
use serde_json::Value;

use super::{client::Remote, table};
use crate::config::Config;

#[derive(Args)]
pub struct Options {
    /// Print everything, as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(config: &Config, options: Options) -> Result<()> {
    let client = options.remote.connect(config)?;
    let status = client.get("/1/status").await?;
    if options.json {
        return Ok(table::print([[format!("{status:#}")]])?);
    }
    let (disk, sync) =
        (&status["disk"], &status[if status["receiver"].is_null() { "sync" } else { "receiver" }]);
    let mut rows = vec![
        (
            "camgate",
            format!(
                "{} at {}, up {}",
                text(&status["version"]),
                client.url,
                span(&status["uptime_seconds"])
            ),
        ),
        ("media", format!("{} ({})", status["media"], size(&status["media_bytes"]))),
        (
            "records",
            format!("{} associations, {} detections", status["associations"], status["detections"]),
        ),
        (
            "captures",
            format!("{} pending, {} failed", status["pending_captures"], status["failed_captures"]),
        ),
        ("disk", format!("{} free of {}", size(&disk["free_bytes"]), size(&disk["total_bytes"]))),
    ];
    rows.extend(retention_row(&status["retention"]));
    if let inference @ Value::Object(_) = &status["inference"] {
        let [provider, device] = ["provider", "device"].map(|field| text(&inference[field]));
        rows.push(("inference", format!("{provider}, on the device {device}")));
    }
    rows.extend(list(&status["models"]).map(|model| ("model", text(model))));
    rows.extend(status["cameras"].as_object().into_iter().flatten().map(camera_row));
    if status["rules"].as_object().is_some_and(|rules| !rules.is_empty()) {
        rows.extend(list(&client.get("/1/rules").await?["data"]).map(rule_row));
    }
    if let ftp @ Value::Object(_) = &status["ftp"] {
        let [stored, dropped, refused] =
            ["stored", "dropped", "refused"].map(|it| &ftp[format!("files_{it}")]);
        let error =
            ftp["last_error"].as_str().map(|it| format!("; last error: {}", it.escape_debug()));
        rows.push((
            "ftp",
            format!(
                "{stored} stored, {dropped} dropped, {refused} refused{}",
                error.unwrap_or_default()
            ),
        ));
    }
    rows.extend(list(&status["refused_callers"]).map(refused_row));
    rows.extend(sync_rows(sync));
    rows.extend(list(&status["problems"]).map(|problem| ("problem", text(problem))));
    Ok(table::print(rows.into_iter().map(|(name, value)| [name.into(), value]))?)
}

/// Only the kinds of loss that there have been.
fn retention_row(losses: &Value) -> Option<(&'static str, String)> {
    let kinds = [
        ("dropped_files", "files dropped"),
        ("expired_media", "media expired"),
        ("unsynced", "of those unsynced"),
        ("unanalysed", "of those unanalysed"),
        ("abandoned_uploads", "unfinished uploads ended"),
        ("dropped_webhooks", "webhooks dropped"),
        ("refused_uploads", "uploads refused"),
    ];
    let happened = kinds.into_iter().filter(|(field, _)| losses[field].as_u64() > Some(0));
    let parts: Vec<_> =
        happened.map(|(field, words)| format!("{} {words}", losses[field])).collect();
    (!parts.is_empty()).then(|| ("retention", parts.join(", ")))
}

fn camera_row((id, camera): (&String, &Value)) -> (&'static str, String) {
    let detail = match camera["state"].as_str() {
        Some("streaming") => format!(
            ", {:.1} frames a second, {} skipped",
            camera["frames_per_second"].as_f64().unwrap_or(0.0),
            camera["frames_skipped"]
        ),
        Some("failing") => format!(": {}", text(&camera["last_error"])),
        _ => String::new(),
    };
    let mode = match camera["mode"].as_str().filter(|_| camera["state"] == "streaming") {
        Some("resting") => "; it rests",
        Some("key_frames") => "; overload leaves it only key frames for now",
        _ => "",
    };
    ("camera", format!("{id} is {}{detail}{mode}", text(&camera["state"])))
}

fn rule_row(rule: &Value) -> (&'static str, String) {
    let (id, state) = (text(&rule["rule_id"]), &rule["state"]);
    let counted: &[&str] = match state["type"].as_str() {
        Some("line") => &["forward", "backward"],
        Some("inspection") => &["pass", "fail", "error"],
        _ => &["total"],
    };
    let totals: Vec<_> = counted.iter().map(|it| format!("{} {it}", state["totals"][it])).collect();
    let standing = if state["active"] == false {
        "paused"
    } else if !state["problem"].is_null() {
        "not working"
    } else if state["open"] == true {
        "open"
    } else if rule["is_scheduled"] == false {
        "outside its schedule"
    } else {
        "watching"
    };
    ("rule", format!("{id} is {standing}; {}", totals.join(", ")))
}

fn refused_row(caller: &Value) -> (&'static str, String) {
    let [address, route, cause] = ["address", "route", "cause"].map(|field| text(&caller[field]));
    ("refused", format!("{address} at {route} ({} in a row): {cause}", caller["calls"]))
}

fn sync_rows(sync: &Value) -> Vec<(&'static str, String)> {
    if sync.is_null() {
        return vec![("sync", "off: no broker is set".into())];
    }
    let link = if sync["connected"] == true { "connected to" } else { "not connected to" };
    let when = |field: &str| sync[field].as_f64().map_or("never".into(), date);
    let mut rows = vec![("sync", format!("{link} {}", text(&sync["broker"])))];
    if sync["backlog_events"].is_u64() {
        let oldest = &sync["oldest_unsynced_seconds"];
        let age = if oldest.is_null() {
            String::new()
        } else {
            format!("; the oldest is {} old", span(oldest))
        };
        rows.push((
            "backlog",
            format!(
                "{} events ({} unsent), {} files{age}",
                sync["backlog_events"], sync["unsent_events"], sync["backlog_files"]
            ),
        ));
        if sync["lost_media"].as_u64() > Some(0) {
            rows.push((
                "lost",
                format!("{} media that neither end has any more", sync["lost_media"]),
            ));
        }
        rows.push(("last ack", when("last_ack_at")));
    }
    let error =
        sync["last_error"].as_str().map(|error| format!("{error} ({})", when("last_error_at")));
    rows.push(("last error", error.unwrap_or_else(|| "none".into())));
    rows
}

pub fn date(seconds: f64) -> String {
    let moment = jiff::Timestamp::from_second(seconds as i64).unwrap_or_default();
    moment.to_zoned_datetime(TimeZone::system()).strftime("%Y-%m-%d %H:%M:%S %Z").to_string()
}

pub fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_default().into()
}

fn size(value: &Value) -> String {
    ByteSize(value.as_u64().unwrap_or(0)).display().si().to_string()
}

fn span(value: &Value) -> String {
    format_duration(Duration::from_secs(value.as_u64().unwrap_or(0))).to_string()
}
