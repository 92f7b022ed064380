//! `camgate keys`.

use anyhow::Result;
use clap::{Args, Subcommand};
use reqwest::Method;
use serde_json::json;

use super::{
    client::{Client, Remote},
    status::{date, list, text},
    table,
};
use crate::{
    config::Config,
    domain::{Name, Role},
};

#[derive(Args)]
pub struct Options {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Subcommand)]
enum Action {
    /// Make a key and print it, this once
    #[command(visible_alias = "add")]
    Create {
        /// Who or what it is for; uploads and labels carry this name
        name: Name,
        #[arg(long)]
        role: Role,
        /// The only subject that a camera key may send to
        #[arg(long, value_name = "UID")]
        subject: Option<Name>,
    },
    /// List the keys, without their secrets
    List,
    /// Stop a key from working, at once
    Revoke { name: Name },
}

pub async fn run(config: &Config, Options { action, remote }: Options) -> Result<()> {
    remote.with_any(config, async |client| act(client, action).await).await
}

async fn act(client: &Client, action: Action) -> Result<()> {
    match action {
        Action::Create { name, role, subject } => {
            let made = client
                .post("/1/keys", &json!({ "name": name, "role": role, "subject_uid": subject }))
                .await?;
            eprintln!("Made the {role} key `{name}`. It cannot be shown again:");
            println!("{}", text(&made["key"]));
        }
        Action::Revoke { name } => {
            client.send(client.request(Method::DELETE, &format!("/1/keys/{name}"))).await?;
            eprintln!("Revoked the key `{name}`.");
        }
        Action::List => {
            let keys = client.get("/1/keys").await?;
            let rows = list(&keys["data"]).map(|it| {
                let subject = it["subject_uid"].as_str().unwrap_or("any").into();
                [
                    text(&it["name"]),
                    text(&it["role"]),
                    subject,
                    date(it["created_at"].as_f64().unwrap_or_default()),
                ]
            });
            table::print(
                [["NAME", "ROLE", "SUBJECT", "CREATED"].map(String::from)].into_iter().chain(rows),
            )?;
        }
    }
    Ok(())
}
