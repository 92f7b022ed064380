//! Reading settings: defaults, then the TOML file, then `CAMGATE_*` variables, then flags.

use std::{
    fs,
    marker::PhantomData,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Deserializer, de};
use toml::{Table, Value, de::DeTable};

use super::{Config, Secret};
use crate::domain::{Error, Result, Webhook, lenient, text};

const TOP_LEVEL_KEYS: [&str; 6] =
    ["listen", "extra_port", "public_url", "data_dir", "assets", "log_format"];
const SECTIONS: &[(&str, &[&str])] = &[
    ("tls", &[]),
    ("ftp", &["passive_ports", "active_mode"]),
    ("feedback", &["lease"]),
    ("mdns", &["hostname"]),
    ("retention", &["max_size", "max_age", "min_free", "when_full"]),
    ("tenant", &["database", "objects"]),
    ("auth", &["open_ingest"]),
    ("limits", &["upload", "megapixels", "connections"]),
    ("inference", &["workers", "provider", "device"]),
    ("language_model", &["api_key"]),
    ("outbound", &["allowed_hosts"]),
    ("mqtt", &[]),
    ("modbus", &["allow"]),
    ("sync", &["broker", "tenant_id", "gateway_id"]),
];

/// `overrides` are variables and flags by name; a later one beats an earlier one.
pub fn load(
    file: Option<&Path>,
    overrides: impl Iterator<Item = (String, String)>,
) -> Result<Config> {
    let settings_file = file.map(SettingsFile::read).transpose()?;
    let mut table =
        settings_file.as_ref().map(SettingsFile::table).transpose()?.unwrap_or_default();
    for (name, value) in overrides.filter(|(_, value)| !value.is_empty()) {
        if let Some(path) = key_path(&name) {
            table = overridden(&table, &path, &value).map_err(|error| error.within(&name))?;
        }
    }
    let config = Config { file: settings_file, ..table.try_into().map_err(Error::invalid)? };
    config.check().map_err(|(key, cause)| {
        let error = Error::invalid(cause).within(key);
        match config.file.as_ref().and_then(|file| file.place_of(key)) {
            Some(place) => error.within(place),
            None => error,
        }
    })?;
    Ok(config)
}

#[derive(Clone, Debug)]
pub struct SettingsFile {
    pub path: PathBuf,
    pub text: Secret,
}

impl SettingsFile {
    fn read(path: &Path) -> Result<Self> {
        let read = || Ok(text::decode(&fs::read(path)?)?.replace("\r\n", "\n").replace('\r', "\n"));
        let text = read().map_err(|error: Error| error.within(path.display()))?;
        Ok(Self { path: path.into(), text: Secret::new(&text) })
    }

    /// Whether it is as the package installs it, or as a power cut leaves a file that was being saved.
    pub fn says_nothing(&self) -> bool {
        ["", include_str!("../../config/camgate.toml")].contains(&self.text.reveal())
    }

    /// An error never quotes its line, which may hold a password.
    fn table(&self) -> Result<Table> {
        let located = |error: toml::de::Error, key: Option<String>| {
            let cause = Error::invalid(explain(error.message()));
            let cause = key.into_iter().fold(cause, Error::within);
            cause.within(self.place(error.span().map_or(0, |span| span.start)))
        };
        let document =
            toml::Deserializer::parse(self.text.reveal()).map_err(|error| located(error, None))?;
        serde_path_to_error::deserialize::<_, Config>(document).map_err(|error| {
            let key = error.path().to_string();
            located(error.into_inner(), Some(key))
        })?;
        self.text.reveal().parse().map_err(|error| located(error, None))
    }

    fn place(&self, offset: usize) -> String {
        let line =
            self.text.reveal().bytes().take(offset).filter(|byte| *byte == b'\n').count() + 1;
        format!("{}, line {line}", self.path.display())
    }

    /// Where a key is, or else its section.
    fn place_of(&self, dotted_key: &str) -> Option<String> {
        let (section, key) = dotted_key.split_once('.')?;
        let document = DeTable::parse(self.text.reveal()).ok()?;
        let section = document.get_ref().get(section)?;
        Some(self.place(section.get_ref().get(key).unwrap_or(section).span().start))
    }
}

/// Adds the likely fix to serde's "unknown field `a`, expected one of `b`, `c`".
fn explain(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let (true, Some(wrong)) = (message.starts_with("unknown "), quoted.next()) else {
        return message.into();
    };
    let what = if message.starts_with("unknown field") { "key" } else { "value" };
    let home = SECTIONS.iter().find(|(_, keys)| keys.contains(&wrong));
    let fix = match (home, text::closest(wrong, quoted.clone())) {
        (Some((section, _)), _) => format!("it belongs under [{section}]"),
        _ if TOP_LEVEL_KEYS.contains(&wrong) => "it belongs above the first [section]".into(),
        (None, Some(likely)) => format!("did you mean `{likely}`?"),
        (None, None) => format!("the choices are {}", quoted.collect::<Vec<_>>().join(", ")),
    };
    format!("unknown {what} `{wrong}`; {fix}")
}

/// `CAMGATE_SYNC_TENANT_ID` sets `tenant_id` under `[sync]`, and `--data-dir` sets `data_dir`.
fn key_path(name: &str) -> Option<Vec<String>> {
    let name =
        name.strip_prefix("CAMGATE_").or(name.strip_prefix("--"))?.to_lowercase().replace('-', "_");
    if TOP_LEVEL_KEYS.contains(&name.as_str()) {
        return Some(vec![name]);
    }
    SECTIONS.iter().find_map(|(section, _)| {
        let key = name.strip_prefix(section)?.strip_prefix('_')?;
        Some(vec![section.to_string(), key.into()])
    })
}

/// A variable has no quotes to show its type, so each reading is tried until one fits its key.
fn overridden(table: &Table, path: &[String], text: &str) -> Result<Table> {
    let with = |value: Value| {
        let mut table = table.clone();
        let mut slot = &mut table;
        for section in &path[..path.len() - 1] {
            let entry = slot.entry(section).or_insert_with(|| Table::new().into());
            slot = entry.as_table_mut().ok_or_else(|| Error::invalid("this is not a section"))?;
        }
        slot.insert(path[path.len() - 1].clone(), value);
        match table.clone().try_into::<Config>() {
            Ok(_) => Ok(table),
            Err(error) => Err(Error::invalid(explain(error.message()))),
        }
    };
    let list = Value::Array(text.split(',').map(|item| item.trim().into()).collect());
    with(text.into()).or_else(|as_text| {
        let mut others = text.parse().ok().into_iter().chain([list]);
        others.find_map(|value| with(value).ok()).ok_or(as_text)
    })
}

/// An address that paths are appended to.
pub(super) fn some_origin<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<String>, D::Error> {
    match Webhook::check_url(&String::deserialize(deserializer)?) {
        Ok(url) if url.query().is_none() && url.fragment().is_none() => {
            Ok(Some(url.as_str().trim_end_matches('/').into()))
        }
        _ => Err(de::Error::custom("write an address like \"http://10.0.0.2:8000\"")),
    }
}

/// A list of tables that must each be a good `T`. Unlike in the API, an unknown key is an error.
pub(super) fn entries<'de, T: de::DeserializeOwned, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<Fields>, D::Error> {
    Ok(Vec::<Entry<T>>::deserialize(deserializer)?.into_iter().map(|entry| entry.0).collect())
}

type Fields = serde_json::Map<String, serde_json::Value>;

/// A type of its own, so that an error names the line of its table.
#[derive(Deserialize)]
#[serde(try_from = "Table", bound = "T: de::DeserializeOwned")]
struct Entry<T>(Fields, PhantomData<T>);

impl<T: de::DeserializeOwned> TryFrom<Table> for Entry<T> {
    type Error = Error;

    fn try_from(table: Table) -> Result<Self> {
        if let Some((key, _)) = table.iter().find(|(_, value)| holds_nan_or_inf(value)) {
            return Err(Error::invalid(format!("{key}: nan and inf cannot be used")));
        }
        let fields: Fields = table.try_into().map_err(Error::invalid)?;
        let known = serde_aux::serde_introspection::serde_introspect::<T>();
        if let Some(key) = fields.keys().find(|key| !known.contains(&key.as_str())) {
            return Err(Error::invalid(format!(
                "unknown field `{key}`, expected one of `{}`",
                known.join("`, `")
            )));
        }
        lenient::parse::<T>(fields.clone().into()).map(|_| Self(fields, PhantomData))
    }
}

/// As JSON they would be null, which means that a field is not set.
fn holds_nan_or_inf(value: &Value) -> bool {
    match value {
        Value::Float(number) => !number.is_finite(),
        Value::Array(items) => items.iter().any(holds_nan_or_inf),
        Value::Table(table) => table.values().any(holds_nan_or_inf),
        _ => false,
    }
}
