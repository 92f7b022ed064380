//! Sending a gateway a desired state, and finding where what it runs differs from that.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::{Tenant, later_than};
use crate::{
    domain::{
        Declaration, DefinitionKind, DesiredState, Gateway, Kind, Name, Record, RecordId,
        RegisteredModel, Result, Rule, Webhook,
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
    /// entry that replaces something which was made or changed on the gateway.
    pub async fn desire(
        &self,
        id: &Name,
        mut state: DesiredState,
        sending: Sending,
    ) -> Result<(Gateway, Vec<String>)> {
        let declaration = state.declaration(self.json_depth)?;
        let in_use = self.ids_in_use(id, &declaration).await?;
        declaration.check_alone()?;

        let last = self.backend.gateway(id).await?.unwrap_or_else(|| Gateway::new(id.clone()));
        for file in state.models.iter().filter_map(|it| it.file.as_ref()) {
            if last.desired.models.iter().all(|sent| sent.file.as_ref() != Some(file)) {
                self.backend.share_model(file, &self.store.directory().model(file)).await?;
            }
        }
        let revision = later_than(last.desired.revision, self.store.now());
        let mut next = state.clone();
        next.follow(&last.desired, revision, &sending.resend);
        let is_stated = |key: &String| next.changed_in.get(key) == Some(&revision);

        // What a refused revision would have replaced is replaced only by stating that entry again.
        let mut replaces = last.desired.replaces.clone().unwrap_or_default();
        replaces.retain(|key| next.changed_in.contains_key(key));
        let mut warnings = Vec::new();
        for key in in_use.into_iter().filter(is_stated) {
            if !last.has_applied(&key) {
                warnings.push(format!("`{key}` replaces the gateway's own"));
            }
            replaces.insert(key);
        }
        let differences = self.differences(std::slice::from_ref(&last)).await?.remove(0);
        let overruled = differences.into_iter().map(|it| it.entry).filter(is_stated);
        warnings.extend(overruled.map(|key| format!("`{key}` undoes a change on the gateway")));
        (state.replaces, next.replaces) = (Some(replaces.clone()), Some(replaces));
        self.must_fit(&next)?;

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

    /// The keys of its rules, and of its applications with a model, whose ids a gateway has already.
    async fn ids_in_use(&self, id: &Name, declaration: &Declaration) -> Result<Vec<String>> {
        let own = self.source().read(definitions_by_gateway).await?.remove(id).unwrap_or_default();
        let mut keys = Vec::new();
        for (id, _) in &declaration.rules {
            if own.contains_key(&RecordId::Rule(id.clone())) {
                keys.push(format!("rules/{id}"));
            }
        }
        for (id, edit) in &declaration.applications {
            if edit.model_id.is_some() && own.contains_key(&RecordId::Application(id.clone())) {
                keys.push(format!("applications/{id}"));
            }
        }
        Ok(keys)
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
