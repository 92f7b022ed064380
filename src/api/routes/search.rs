//! Search, and the downloads that are made from what is stored.

use axum::{Json, http::Uri, response::Response};
use serde::{Deserialize, Serialize};
use serde_aux::serde_introspection::serde_introspect;
use serde_json::{Map, Value};
use tokio::runtime::Handle;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use crate::{
    api::{
        Api, App, OwnStore,
        auth::Reader,
        download::{CSV, download},
        openapi::Binary,
        paging::{List, Paging, page_size},
        request::{Fields, Origin, PathId},
        warnings::unknown_fields,
        wire::AssociationBody,
    },
    domain::{Application, Name, Result},
    learn::{
        dataset::{Dataset, DatasetFormat},
        search::{Order, Search},
    },
    store::Cursor,
};

pub fn routes() -> Routes {
    Routes::new().routes(routes!(search)).routes(routes!(csv)).routes(routes!(export))
}

/// What searches, batches, exports and lists of occurrences all take.
#[derive(Deserialize, ToSchema, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Filtered {
    /// `{"field", "operator", "value"}`, or `AND`, `OR` or `NOT` over more. Without it, everything.
    #[schema(value_type = Option<Object>)]
    #[param(value_type = Option<String>)]
    pub filter: Option<Map<String, Value>>,
    /// What `{{INPUT.name}}` in the filter's values stands for.
    #[schema(value_type = Option<Object>)]
    #[param(value_type = Option<String>)]
    inputs: Option<Map<String, Value>>,
    /// For conditions that do not say.
    case_sensitive: Option<bool>,
}

impl Filtered {
    pub fn search(self, api: &Api, newest_first: bool) -> Result<Search> {
        Search::new(
            &self.filter.unwrap_or_default().into(),
            &self.inputs.unwrap_or_default(),
            self.case_sensitive.unwrap_or(false),
            newest_first,
            api.config.limits.filter_conditions,
        )
    }

    /// `None` if the request has no filter.
    pub fn if_any(api: &Api, fields: &Fields) -> Result<Option<Search>> {
        let filtered = Some(fields.parse::<Self>()?).filter(|it| it.filter.is_some());
        filtered.map(|it| it.search(api, false)).transpose()
    }
}

#[derive(Deserialize, ToSchema)]
struct Listing {
    /// `taken_at`, unless the filter bounds `updated_at` alone.
    sort: Option<Order>,
    /// Newest first, unless this is false.
    reverse: Option<bool>,
    #[schema(minimum = 1)]
    limit: Option<usize>,
    #[schema(value_type = Option<String>)]
    cursor: Option<Cursor>,
    abridged_media: Option<bool>,
}

impl Listing {
    fn search(&self, api: &Api, fields: &Fields) -> Result<Search> {
        let search = fields.parse::<Filtered>()?.search(api, self.reverse.unwrap_or(true))?;
        Ok(search.in_order(self.sort))
    }
}

#[derive(ToSchema)]
#[expect(dead_code, reason = "only describes a body")]
struct Question {
    #[serde(flatten)]
    filtered: Filtered,
    #[serde(flatten)]
    listing: Listing,
}

#[derive(Serialize, ToSchema)]
struct Results {
    #[serde(flatten)]
    list: List<AssociationBody>,
    warnings: Vec<String>,
}

/// Search associations and their media
///
/// For the next page, send the same body to `paging.next`.
#[utoipa::path(
    post, path = "/1/search", tag = "search", request_body = Question,
    responses((status = OK, body = Results, description = "A page of associations.")),
)]
async fn search(
    api: App,
    _: Reader,
    origin: Origin,
    uri: Uri,
    fields: Fields,
) -> Result<Json<Results>> {
    let question: Listing = fields.parse()?;
    let (search, limit) = (question.search(&api, &fields)?, page_size(question.limit)?);
    let renderer = api.renderer(&origin).abridged(question.abridged_media);
    let ignored = unknown_fields(
        &fields.values,
        &[serde_introspect::<Filtered>(), serde_introspect::<Listing>()].concat(),
    );
    let searching = api.source.read(move |records| {
        let found = search.page(records, limit, question.cursor)?;
        let paging = found
            .next
            .map(|it| Paging::to(&origin, &uri, &[("cursor", it.to_string())]))
            .unwrap_or_default();
        let data = renderer.associations(
            records,
            found.rows.into_iter().map(|(association, _)| association).collect(),
        )?;
        Ok(Results { list: List { data, paging }, warnings: [found.warnings, ignored].concat() })
    });
    searching.await.map(Json)
}

/// All the results of a search, as CSV
#[utoipa::path(
    post, path = "/1/search/csv", tag = "search", request_body = Question,
    responses((status = OK, body = String, content_type = "text/csv", description = "One row for each association, or for each application that has a result in it.")),
)]
async fn csv(api: App, _: Reader, fields: Fields) -> Result<Response> {
    let search = fields.parse::<Listing>()?.search(&api, &fields)?;
    // A failure can have its status code only before the download begins.
    api.source.read(|records| records.subjects()).await?;
    download(CSV, "search.csv", move |sink| {
        api.source.read_blocking(|records| search.write_csv(records, sink))
    })
}

/// An application's labels as a training set
#[utoipa::path(
    get, path = "/1/applications/{application_id}/export", tag = "search",
    params(("application_id" = Name, Path, example = "objects"), ("format" = inline(Option<DatasetFormat>), Query, description = "`yolo` unless given"), Filtered),
    responses((status = OK, body = Binary, content_type = "application/zip", description = "Pictures and labels.")),
)]
async fn export(
    api: App,
    _: OwnStore,
    _: Reader,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Response> {
    let (format, name, runtime) = (
        fields.get("format")?.unwrap_or(DatasetFormat::Yolo),
        format!("{id}.zip"),
        Handle::current(),
    );
    let search = Filtered::if_any(&api, &fields)?;
    let dataset = api
        .store
        .read(move |view| {
            Dataset::gather(view, &view.require::<Application>(&id)?, format, search.as_ref())
        })
        .await?;
    download("application/zip", &name, move |sink| {
        dataset.write(sink, |example| {
            runtime.block_on(api.renditions.example(&example.media, example.focus))
        })
    })
}
