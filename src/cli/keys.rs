//! `camgate keys`: through the daemon if one is running, and straight on the store if not.

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use reqwest::Method;
use serde_json::json;

use super::{
    client::{Client, Remote},
    table,
};
use crate::{
    api::KeyBody,
    config::Config,
    domain::{Name, Role},
    pipeline::keys,
    store::{Directory, Store},
};

#[derive(Args)]
pub struct Options {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Clone, Subcommand)]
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
    let keys = match remote.find(config)? {
        Some(client) => through_daemon(&client, action.clone()).await?,
        None => on_store(config, action.clone()).await?,
    };
    match action {
        Action::Create { name, role, .. } => {
            eprintln!("Made the {role} key `{name}`. It cannot be shown again:");
            keys.into_iter().filter_map(|it| it.key).for_each(|secret| println!("{secret}"));
        }
        Action::Revoke { name } => eprintln!("Revoked the key `{name}`."),
        Action::List => {
            let rows = keys.into_iter().map(|it| {
                let subject = it.subject_uid.map_or("any".into(), |uid| uid.to_string());
                [
                    it.name.to_string(),
                    it.role.to_string(),
                    subject,
                    super::status::date(it.created_at.into()),
                ]
            });
            table::print(
                [["NAME", "ROLE", "SUBJECT", "CREATED"].map(String::from)].into_iter().chain(rows),
            )?;
        }
    }
    Ok(())
}

async fn through_daemon(client: &Client, action: Action) -> Result<Vec<KeyBody>> {
    Ok(match action {
        Action::Create { name, role, subject } => {
            let key = client
                .post("/1/keys", &json!({ "name": name, "role": role, "subject_uid": subject }))
                .await?;
            vec![serde_json::from_value(key)?]
        }
        Action::List => serde_json::from_value(client.get("/1/keys").await?["data"].take())?,
        Action::Revoke { name } => client
            .send(client.request(Method::DELETE, &format!("/1/keys/{name}")))
            .await
            .map(|_| Vec::new())?,
    })
}

async fn on_store(config: &Config, action: Action) -> Result<Vec<KeyBody>> {
    let data_dir = &config.data_dir;
    ensure!(
        Directory::holds_store(data_dir),
        "{} holds no data yet; run `camgate serve` once first",
        data_dir.display()
    );
    let store = Store::open(data_dir)?;
    let keys = store.write(|txn| match action {
        Action::Create { name, role, subject } => keys::create(txn, name, role, subject)
            .map(|(key, secret)| vec![KeyBody::new(key, Some(secret))]),
        Action::List => {
            Ok(txn.view().keys()?.into_iter().map(|key| KeyBody::new(key, None)).collect())
        }
        Action::Revoke { name } => keys::revoke(txn, name).map(|()| Vec::new()),
    });
    let keys = keys.await;
    store.close().await?;
    Ok(keys?)
}
