//! `camgate train`: a folder's pictures become an application's answers, and those a model.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    io::{self, IsTerminal, Write},
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    client::{Client, Remote, Unreachable},
    import::{media_with, upload},
    labelled_folder::{LabelledFolder, Purpose},
    report,
    status::{list, text},
    table::progress_bar,
};
use crate::{
    config::Config,
    decode::Decoder,
    domain::{Application, ApplicationType, Example, ModelVersion, Name, Task, manifest::Head},
    infer::Backbone,
    learn::recipes::{Sample, backbone_for, check_counts, distinct},
};

const ASK_EVERY: Duration = Duration::from_millis(250);
/// A training outlasts a restart of the daemon, so the command waits this long for one.
const RESTART: Duration = Duration::from_secs(120);

#[derive(Args)]
pub struct Options {
    /// `good` with any other folders as bad; a folder for each kind; or a YOLO or COCO set
    folder: PathBuf,
    /// The model. If it is there already, the pictures are added to those that it has
    #[arg(long)]
    name: Name,
    #[command(flatten)]
    remote: Remote,
}

/// What the application that holds a model's pictures has so far.
#[derive(Deserialize)]
struct Known {
    task: Task,
    subjects: BTreeMap<Name, Name>,
    examples: Vec<Example>,
}

pub async fn run(config: &Config, Options { folder, name, remote }: Options) -> Result<()> {
    let client = &remote.connect(config)?;
    // 1. Check all that can be checked before anything is stored.
    let models = client.get("/1/models").await?;
    let holder = holder_of(client, &name).await?;
    let known = match &holder {
        Some(application) => Some(known_to(client, application, &name).await?),
        None => None,
    };
    let task = task_of(&models, &name)?.or(known.as_ref().map(|known| known.task));
    let mut folder =
        LabelledFolder::read(&folder, Purpose::Training, task, &Decoder::new(&config.limits))?;
    folder.pictures = distinct(folder.task, folder.pictures, &mut folder.notes)?;
    check(&folder, known.as_ref(), &models)?;
    folder.notes.iter().for_each(|note| eprintln!("{note}"));

    // 2. Store the pictures with their answers.
    let application = match holder {
        Some(application) => application,
        None => create_holder(client, &name, folder.task).await?,
    };
    let address = format!("/1/applications/{}", application.application_id);
    let mut subjects = known.map(|known| known.subjects).unwrap_or_default();
    for label in &folder.labels {
        if let Entry::Vacant(place) = subjects.entry(Name::slug(label)) {
            let subject = client
                .post(&format!("{address}/feedback/labels"), &json!({ "name": label }))
                .await?;
            place.insert(text(&subject["subject_uid"]).parse()?);
        }
    }
    let bar = progress_bar(folder.pictures.len(), "Storing ")?;
    for (_, sample) in bar.wrap_iter(folder.pictures.iter()) {
        let storing = async {
            let mut answer = answer(sample, application.kind, &subjects);
            answer["media_id"] = json!(media_of(client, config, sample).await?);
            client
                .send(
                    client
                        .request(reqwest::Method::POST, &format!("{address}/feedback"))
                        .json(&answer),
                )
                .await
        };
        storing.await.with_context(|| sample.example.name.clone())?;
    }
    bar.finish_and_clear();

    // 3. Train.
    let started = client.post(&format!("{address}/trainings"), &json!({ "model": name })).await?;
    let mut training =
        wait_for(client, &format!("{address}/trainings/{}", text(&started["training_id"]))).await?;
    if training["status"] != "COMPLETED" {
        bail!("{}", training["error"].as_str().unwrap_or("the training was cancelled"));
    }
    report::print(&serde_json::from_value(training["report"].take())?)?;
    let version = text(&training["version"]);
    let is_live = client.get(&format!("/1/models/{name}")).await?["live"] == version;
    let state = match is_live {
        true => format!("is live in the application `{}`.", application.application_id),
        false => format!("waits. To put it to work: camgate models deploy {name} {version}"),
    };
    Ok(writeln!(io::stdout(), "\nVersion {version} {state}")?)
}

/// The application of the model's name, or else another that uses the model and can be answered.
async fn holder_of(client: &Client, name: &Name) -> Result<Option<Application>> {
    let mut all: Vec<Application> =
        serde_json::from_value(client.get("/1/applications").await?["data"].take())?;
    let is_namesake = |it: &Application| it.application_id == *name || it.name == **name;
    all.retain(|it| it.model_id.as_ref().map_or(is_namesake(it), |model| model == name));
    all.retain(|it| {
        matches!(it.kind, ApplicationType::BoxDetection | ApplicationType::Classification)
    });
    Ok(all.into_iter().min_by_key(|it| (!is_namesake(it), it.created_at)))
}

async fn create_holder(client: &Client, name: &Name, task: Task) -> Result<Application> {
    let kind = if task == Task::WhichKind {
        ApplicationType::Classification
    } else {
        ApplicationType::BoxDetection
    };
    let fields = json!({ "name": name, "type": kind, "model_id": null });
    Ok(serde_json::from_value(client.post("/1/applications", &fields).await?)?)
}

async fn known_to(client: &Client, application: &Application, name: &Name) -> Result<Known> {
    let path = format!("/1/applications/{}/examples?model={name}", application.application_id);
    Ok(serde_json::from_value(client.get(&path).await?)?)
}

/// `None` if there is no such model.
fn task_of(models: &Value, name: &Name) -> Result<Option<Task>> {
    let Some(model) = list(&models["data"]).find(|model| model["name"] == **name) else {
        return Ok(None);
    };
    let versions: Vec<ModelVersion> = serde_json::from_value(model["versions"].clone())?;
    ensure!(
        versions.iter().all(|it| it.file.is_some()),
        "the model `{name}` is built in; choose another name"
    );
    let live =
        versions.iter().find(|it| model["live"] == *it.version).map(|it| it.manifest.output.head);
    Ok(Some(Task::of(live.unwrap_or(Head::Embedding)).with_context(|| format!("`{name}`"))?))
}

fn check(folder: &LabelledFolder, known: Option<&Known>, models: &Value) -> Result<()> {
    let mut labels = folder.labels.clone();
    let old = known.iter().flat_map(|known| known.subjects.keys());
    labels.extend(
        old.filter(|old| folder.labels.iter().all(|new| Name::slug(new) != **old))
            .map(Name::to_string),
    );
    check_counts(
        folder.task,
        &labels,
        folder.examples().chain(known.iter().flat_map(|known| &known.examples)),
    )?;
    // A built-in model is listed only if its file is installed.
    ensure!(
        backbone_for(folder.task) != Backbone::Dinov2
            || list(&models["data"]).any(|it| it["name"] == "dinov2-features"),
        "the gateway lacks DINOv2, which this training needs; run `camgate setup` there"
    );
    Ok(())
}

/// A picture that is stored already is not stored again.
async fn media_of(client: &Client, config: &Config, sample: &Sample) -> Result<String> {
    for media_id in media_with(client, &sample.md5).await? {
        if client.get(&format!("/1/media/{media_id}")).await?["status"] == "success" {
            return Ok(media_id);
        }
    }
    let mut fields = vec![("filename", sample.example.name.clone())];
    fields.extend(sample.domain_unit.clone().map(|unit| ("domain_unit", unit)));
    upload(client, config, &sample.file, &sample.md5, fields).await
}

/// It speaks of every label, so that it replaces all that was said of the picture before.
fn answer(sample: &Sample, kind: ApplicationType, subjects: &BTreeMap<Name, Name>) -> Value {
    let truth = &sample.example.truth;
    if truth.is_empty() {
        return json!({ "answer": "nothing_there" });
    }
    if kind == ApplicationType::Classification {
        return json!({ "subjects": [{ "subject_uid": subjects[&truth[0].label], "result": "True" }] });
    }
    let statement = |(label, uid): (&Name, &Name)| {
        let own = truth.iter().filter(|annotation| annotation.label == *label);
        let boxes =
            Vec::from_iter(own.map(|it| json!({ "box": sample.size.rect().part(it.corners) })));
        match boxes.is_empty() {
            true => json!({ "subject_uid": uid, "result": "False" }),
            false => {
                json!({ "subject_uid": uid, "result": "True", "app_data_type": "box_set", "app_data": boxes })
            }
        }
    };
    json!({ "subjects": Vec::from_iter(subjects.iter().map(statement)) })
}

/// Returns the training once it has ended.
async fn wait_for(client: &Client, address: &str) -> Result<Value> {
    let (bar, mut last_heard, mut last_shown) =
        (progress_bar(100, "Training ")?, Instant::now(), None);
    loop {
        match client.get(address).await {
            Ok(training) if !training["ended_at"].is_null() => {
                bar.finish_and_clear();
                return Ok(training);
            }
            Ok(training) => {
                last_heard = Instant::now();
                let percent = (training["progress"].as_f64().unwrap_or(0.0) * 100.0) as u64;
                bar.set_position(percent);
                if !io::stderr().is_terminal()
                    && last_shown.replace(percent / 20) != Some(percent / 20)
                {
                    eprintln!("Training: {percent}%");
                }
            }
            Err(error) if error.is::<Unreachable>() && last_heard.elapsed() < RESTART => {}
            Err(error) => return Err(error),
        }
        tokio::time::sleep(ASK_EVERY).await;
    }
}
