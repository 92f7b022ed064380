//! Sending a gateway a desired state, and finding where what it runs differs from that.

use std::collections::{BTreeSet, HashMap};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::{Tenant, later_than};
use crate::{
    domain::{
        DefinitionKind, DesiredState, Gateway, Kind, Name, Record, RecordId, RegisteredModel,
        Result, Rule, Webhook,
    },
    store::Records,
};

/// What may come with a desired state.
#[derive(Deserialize, ToSchema)]
pub struct Sending {
    /// The revision that this one was made from. It is refused if another has been sent since.
    based_on: Option<u64>,
    /// Entries such as `rules/door` or `models/parts`, to be applied again although they are unchanged.
    #[serde(default)]
    resend: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Difference {
    /// Such as `rules/door`.
    entry: String,
    /// Empty if the gateway has deleted it.
    fields: Vec<String>,
}

impl Tenant {
    /// Replaces what a gateway is to have. It need not have connected yet. Also returns a warning for each
    /// rule or application of the gateway's own that this replaces.
    pub async fn desire(
        &self,
        id: &Name,
        mut state: DesiredState,
        sending: Sending,
    ) -> Result<(Gateway, Vec<String>)> {
        let declaration = state.declaration(self.json_depth)?;
        let mut own = self.definitions_on(id).await?;
        let applications =
            declaration.applications.iter().filter(|(_, edit)| edit.model_id.is_some());
        let mut taken_over = Vec::new();
        for (list, id) in declaration
            .rules
            .iter()
            .map(|(id, _)| ("rules", id))
            .chain(applications.map(|(id, _)| ("applications", id)))
        {
            let record = if list == "rules" {
                RecordId::Rule(id.clone())
            } else {
                RecordId::Application(id.clone())
            };
            taken_over.extend(own.remove(&record).map(|_| format!("{list}/{id}")));
        }
        declaration.check_alone()?;

        let last = self.backend.gateway(id).await?.unwrap_or_else(|| Gateway::new(id.clone()));
        for file in state.models.iter().filter_map(|it| it.file.as_ref()) {
            if last.desired.models.iter().all(|sent| sent.file.as_ref() != Some(file)) {
                self.backend.share_model(file, &self.store.directory().model(file)).await?;
            }
        }
        let is_new =
            |key: &&String| last.is_refusing() || !last.desired.entries().contains_key(*key);
        let warnings = taken_over
            .iter()
            .filter(is_new)
            .map(|key| format!("`{key}` replaces the gateway's own"));
        let warnings = warnings.collect();
        state.replaces = Some(BTreeSet::from_iter(taken_over));
        let revision = later_than(last.desired.revision, self.store.now());
        let mut sized = state.clone();
        sized.follow(&last.desired, revision, &[]);
        self.must_fit(&sized)?;

        let changing = self.change(id, move |gateway| {
            let last = &gateway.desired;
            if sending.based_on.is_some_and(|based_on| based_on != last.revision) {
                let cause = "somebody has sent this gateway something else meanwhile; look at that, and try again";
                return Err(Kind::Conflict.because(cause));
            }
            state.follow(last, revision.max(last.revision + 1), &sending.resend);
            gateway.desired = state;
            Ok(())
        });
        Ok((changing.await?, warnings))
    }

    async fn definitions_on(&self, id: &Name) -> Result<HashMap<RecordId, Record>> {
        let id = id.clone();
        self.source()
            .read(move |records| {
                Ok(definitions_by_gateway(records)?.remove(&id).unwrap_or_default())
            })
            .await
    }

    /// For each gateway in turn.
    pub async fn differences(&self, gateways: &[Gateway]) -> Result<Vec<Vec<Difference>>> {
        let mut own = match gateways.iter().any(Gateway::has_reported_all) {
            true => self.source().read(definitions_by_gateway).await?,
            false => HashMap::new(),
        };
        let of_one = |gateway: &Gateway| match gateway.has_reported_all() {
            true => {
                self.differences_of(gateway, own.remove(&gateway.gateway_id).unwrap_or_default())
            }
            false => Vec::new(),
        };
        Ok(gateways.iter().map(of_one).collect())
    }

    fn differences_of(
        &self,
        gateway: &Gateway,
        mut own: HashMap<RecordId, Record>,
    ) -> Vec<Difference> {
        let Ok(declaration) = gateway.desired.declaration(self.json_depth) else {
            return Vec::new();
        };
        let mut found = Vec::new();
        for (id, edit) in declaration.rules {
            let fields = match own.remove(&RecordId::Rule(id.clone())) {
                Some(Record::Rule(has)) => {
                    let sent = edit.create(id.clone(), has.created_at);
                    let Rule { gateway_id, modified_at, .. } = *has.clone();
                    sent.ok().and_then(|sent| {
                        differing(json!(Rule { gateway_id, modified_at, ..sent }), json!(has))
                    })
                }
                _ => Some(Vec::new()),
            };
            found.extend(fields.map(|fields| Difference { entry: format!("rules/{id}"), fields }));
        }
        for (id, edit) in declaration.applications {
            let fields = match own.remove(&RecordId::Application(id.clone())) {
                Some(Record::Application(has)) => edit
                    .apply(*has.clone())
                    .ok()
                    .and_then(|sent| differing(json!(sent), json!(has))),
                _ => Some(Vec::new()),
            };
            found.extend(
                fields.map(|fields| Difference { entry: format!("applications/{id}"), fields }),
            );
        }
        let live = gateway.status.as_ref().and_then(|status| status["models"].as_array());
        for model in &gateway.desired.models {
            let sent = RegisteredModel::id_of(&model.name, &model.version);
            if live.is_some_and(|live| !live.contains(&sent.into())) {
                found.push(Difference {
                    entry: format!("models/{}", model.name),
                    fields: vec!["version".into()],
                });
            }
        }
        found
    }
}

/// The applications and rules that each has now.
fn definitions_by_gateway(
    records: &dyn Records,
) -> Result<HashMap<Name, HashMap<RecordId, Record>>> {
    let mut by_gateway = HashMap::<_, HashMap<_, _>>::new();
    for kind in [DefinitionKind::Application, DefinitionKind::Rule] {
        for record in records
            .definitions(kind)?
            .into_iter()
            .filter(|it| it.deleted_at.is_none())
            .map(|it| it.record)
        {
            if let Some(id) = record.gateway_id().cloned() {
                by_gateway.entry(id).or_default().insert(record.id(), record);
            }
        }
    }
    Ok(by_gateway)
}

/// `None` if they are alike. The tenant is sent only the hosts of webhooks.
fn differing(mut sent: Value, mut has: Value) -> Option<Vec<String>> {
    [&mut sent, &mut has].into_iter().for_each(Webhook::mask_all);
    let differs = |(name, value): &(&String, &Value)| has[name] != **value;
    let fields =
        Vec::from_iter(sent.as_object()?.iter().filter(differs).map(|(name, _)| name.clone()));
    (!fields.is_empty()).then_some(fields)
}
