//! What history names: every gateway's sources, applications and rules, deleted ones too.

use axum::response::Response;
use serde::Serialize;
use utoipa::ToSchema;
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{App, auth::Reader},
    domain::{
        Application, Definition, DefinitionKind, Entity, Result, Rule, Subject, SubjectKind,
        Timestamp,
    },
    store::Records,
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(list))
}

#[derive(Serialize, ToSchema)]
struct Definitions {
    sources: Vec<Dated<Subject>>,
    applications: Vec<Dated<Application>>,
    rules: Vec<Dated<Rule>>,
}

#[derive(Serialize, ToSchema)]
struct Dated<T> {
    #[serde(flatten)]
    record: T,
    deleted_at: Option<Timestamp>,
}

/// Every gateway's own sources, applications and rules, and those that were deleted
#[utoipa::path(get, path = "/1/definitions", tag = "rules", responses((status = OK, body = Definitions, description = "All of them.")))]
async fn list(api: App, Reader(caller): Reader) -> Result<Response> {
    let reading = api.source.read(|records| {
        let mut sources: Vec<Dated<Subject>> = dated(records, DefinitionKind::Subject)?;
        sources.retain(|it| it.record.kind == Some(SubjectKind::Source));
        let applications = dated(records, DefinitionKind::Application)?;
        Ok(Definitions { sources, applications, rules: dated(records, DefinitionKind::Rule)? })
    });
    caller.shown(reading.await?)
}

fn dated<T: Entity>(records: &dyn Records, kind: DefinitionKind) -> Result<Vec<Dated<T>>> {
    let typed = |Definition { record, deleted_at }| {
        Some(Dated { record: T::from_record(record)?, deleted_at })
    };
    Ok(records.definitions(kind)?.into_iter().filter_map(typed).collect())
}
