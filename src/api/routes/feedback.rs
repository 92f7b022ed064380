//! The review queue, people's answers, and what they say about a model.

use axum::{Json, http::StatusCode};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::{
    Routes,
    claims::{Claim, FocusField},
};
use crate::{
    api::{
        Api, App, GatewayApp, OwnStore,
        auth::{Answerer, Caller, Reader},
        paging::List,
        request::{Fields, Origin, PathId, media_id_from},
        wire::{MediaBody, MediaOrId},
    },
    domain::{
        Answer, AnswerKind, AppDataType, Application, Assertion, Author, Consensus, Error, Focus,
        MediaId, Name, Probability, Proposal, Reason, Result, ReviewRef, Subject,
    },
    learn::{
        answers::{self, Summary},
        leases::Reviewer,
        statistics::{self, Row},
    },
};

const MOST_FETCHED: usize = 10;

pub fn routes() -> Routes {
    Routes::new()
        .routes(routes!(fetch, give, take_back))
        .routes(routes!(read))
        .routes(routes!(give_at_21))
        .routes(routes!(pending))
        .routes(routes!(add_label))
        .routes(routes!(stats))
}

#[derive(Serialize, ToSchema)]
struct RequestBody {
    media_id: MediaId,
    media: MediaOrId,
    focus: Option<Focus>,
    subjects: Vec<ProposalBody>,
    other_media: Vec<MediaBody>,
    reason: Reason,
    model_id: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct ProposalBody {
    media_id: MediaId,
    #[serde(flatten)]
    proposal: Proposal,
}

fn reviewer(api: &Api, caller: &Caller, fields: &Fields) -> Result<Reviewer> {
    let include_own = fields.get("include_own")?.unwrap_or(false);
    Ok(Reviewer { name: caller.name(), include_own, lease: api.config.feedback.lease })
}

/// Fetch feedback requests
///
/// They are hidden from other reviewers, and return if they are not answered in time.
#[utoipa::path(
    get, path = "/1/applications/{application_id}/feedback", tag = "feedback",
    params(("application_id" = Name, Path, example = "objects"), ("limit" = Option<usize>, Query, description = "From 1 to 10"), ("include_own" = Option<bool>, Query, description = "Also those that this key has fetched and not answered")),
    responses((status = OK, body = Vec<RequestBody>, description = "Oldest first.")),
)]
async fn fetch(
    api: App,
    _: OwnStore,
    Answerer(caller): Answerer,
    PathId(id): PathId<Name>,
    origin: Origin,
    fields: Fields,
) -> Result<Json<Vec<RequestBody>>> {
    let limit = fields.get("limit")?.unwrap_or(MOST_FETCHED).clamp(1, MOST_FETCHED);
    let reviewer = reviewer(&api, &caller, &fields)?;
    let (store, renderer) = (api.store.clone(), api.renderer(&origin));
    let fetching = store.read(move |view| {
        view.require::<Application>(&id)?;
        let requests =
            api.reception.leases.take(view, &id, limit, &reviewer)?.into_iter().map(|it| {
                let ReviewRef { media_id, focus, .. } = it.about;
                let subjects = it
                    .subjects
                    .into_iter()
                    .map(|proposal| ProposalBody { media_id, proposal })
                    .collect();
                let media = renderer.media_or_id(view, media_id)?;
                Ok(RequestBody {
                    media_id,
                    media,
                    focus,
                    subjects,
                    other_media: Vec::new(),
                    reason: it.reason,
                    model_id: it.model_id,
                })
            });
        requests.collect()
    });
    fetching.await.map(Json)
}

#[derive(Serialize, ToSchema)]
struct Pending {
    pending: usize,
}

/// Count the requests that can be fetched
#[utoipa::path(
    method(get, post), path = "/1/applications/{application_id}/feedback/pending", tag = "feedback",
    params(("application_id" = Name, Path, example = "objects"), ("include_own" = Option<bool>, Query, description = "Also those that this key has fetched and not answered")),
    responses((status = OK, body = Pending, description = "How many.")),
)]
async fn pending(
    api: App,
    _: OwnStore,
    Reader(caller): Reader,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<Pending>> {
    let (store, reviewer) = (api.store.clone(), reviewer(&api, &caller, &fields)?);
    let counting = store.read(move |view| {
        view.require::<Application>(&id)?;
        api.reception.leases.pending(view, &id, &reviewer)
    });
    Ok(Json(Pending { pending: counting.await? }))
}

#[derive(Deserialize, ToSchema)]
#[expect(dead_code, reason = "its place is read by itself")]
struct Response {
    media_id: String,
    focus: Option<FocusField>,
    /// For boxes, an empty list says that the picture was looked at and has nothing to add.
    #[schema(value_type = Option<Vec<Said>>)]
    subjects: Option<Vec<Value>>,
    /// Said of all the application's subjects there that `subjects` does not name.
    answer: Option<Summary>,
    client_data: Option<Value>,
    decision_time: Option<f64>,
}

#[derive(Deserialize, ToSchema)]
#[expect(dead_code, reason = "its data is read as a claim")]
struct Said {
    subject_uid: Name,
    result: Consensus,
    app_data_type: Option<AppDataType>,
    app_data: Option<Value>,
}

/// Give feedback, on any media
///
/// `{"feedback": [...]}` gives many at once, and stores all or none.
#[utoipa::path(
    post, path = "/1/applications/{application_id}/feedback", tag = "feedback", params(("application_id" = Name, Path)),
    request_body = Response, responses((status = NO_CONTENT, description = "Stored.")),
)]
async fn give(
    api: GatewayApp,
    Answerer(caller): Answerer,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<StatusCode> {
    let many = fields.list("feedback")?;
    let is_list = many.is_some();
    let locate = move |error: Error, index: usize| {
        if is_list { error.within(format!("feedback[{index}]")) } else { error }
    };
    let application_id = id.clone();
    // A long list takes a while to parse, so that is done on a thread that may block.
    let parsing = api.store.read(move |view| {
        view.require::<Application>(&application_id)?;
        let mut answers = Vec::new();
        for (index, item) in many.unwrap_or_else(|| vec![fields]).into_iter().enumerate() {
            let answer = answer(&application_id, caller.name(), &item);
            answers.push(answer.map_err(|error| locate(error, index))?);
        }
        Ok(answers)
    });
    api.learner.take_answers(id, parsing.await?, locate).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn answer(
    application_id: &Name,
    user_id: Option<Name>,
    fields: &Fields,
) -> Result<answers::Response> {
    let Response { subjects: named, answer: summary, client_data, decision_time, .. } =
        fields.parse()?;
    if named.is_none() && summary.is_none() {
        return Err(Error::invalid("subjects: it is needed, or else `answer`"));
    }
    let mut subjects = Vec::new();
    for statement in fields.list("subjects")?.unwrap_or_default() {
        subjects.push(assertion(&statement).map_err(|error| error.within("subjects"))?);
    }
    let about = fields.parse::<Place>()?.of(application_id)?;
    Ok(answers::Response { about, user_id, subjects, summary, client_data, decision_time })
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Place {
    media_id: String,
    /// As JSON. Without it, the whole media.
    #[param(value_type = Option<String>)]
    focus: Option<FocusField>,
}

impl Place {
    fn of(self, application_id: &Name) -> Result<ReviewRef> {
        let (media_id, focus) = (media_id_from(&self.media_id)?, self.focus.and_then(|it| it.0));
        Ok(ReviewRef { media_id, application_id: application_id.clone(), focus })
    }
}

/// Take the last answer about some media back
///
/// The answer before it, or else the model's result, stands again, and its request is queued again.
#[utoipa::path(
    delete, path = "/1/applications/{application_id}/feedback", tag = "feedback", params(("application_id" = Name, Path), Place, ("only_own" = Option<bool>, Query, description = "Refuse if another key gave it")),
    responses((status = NO_CONTENT, description = "Taken back.")),
)]
async fn take_back(
    api: GatewayApp,
    Answerer(caller): Answerer,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<StatusCode> {
    let only_own = fields.get("only_own")?.unwrap_or(false);
    let given_by = caller.name().filter(|_| only_own);
    api.learner.take_back(fields.parse::<Place>()?.of(&id)?, given_by).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Serialize, ToSchema)]
struct AnswerBody {
    kind: AnswerKind,
    #[serde(flatten)]
    answer: Answer,
}

/// The answer about some media, as exports read it
#[utoipa::path(
    get, path = "/1/applications/{application_id}/feedback/answer", tag = "feedback", params(("application_id" = Name, Path), Place),
    responses((status = OK, body = Option<AnswerBody>, description = "Null if there is none.")),
)]
async fn read(
    api: App,
    _: OwnStore,
    _: Reader,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<Option<AnswerBody>>> {
    let about = fields.parse::<Place>()?.of(&id)?;
    let answer = api.store.read(move |view| answers::read(view, &view.require(&id)?, &about));
    Ok(Json(answer.await?.map(|answer| AnswerBody { kind: answer.kind(), answer })))
}

fn assertion(statement: &Fields) -> Result<Assertion> {
    let Said { subject_uid, result, .. } = statement.parse()?;
    let claim: Claim = statement.parse()?;
    Ok(Assertion {
        consensus: Some(result),
        app_data: claim.app_data(statement.depth())?,
        ..Assertion::new(subject_uid, Author::default(), Probability::UNDECIDED)
    })
}

/// Give feedback, at the address that Cogniac's client uses
#[utoipa::path(
    post, path = "/21/applications/{application_id}/feedback", tag = "feedback", params(("application_id" = Name, Path)),
    request_body = Response, responses((status = NO_CONTENT, description = "Stored.")),
)]
async fn give_at_21(
    api: GatewayApp,
    answerer: Answerer,
    id: PathId<Name>,
    fields: Fields,
) -> Result<StatusCode> {
    give(api, answerer, id, fields).await
}

#[derive(Deserialize, ToSchema)]
struct NewLabel {
    /// Of a subject that exists, or of a new one.
    name: String,
}

/// Add a label that the model does not know yet
///
/// It joins the application's `output_subjects` and `review_subjects`, so that answers can give it
/// and exports have it.
#[utoipa::path(
    post, path = "/1/applications/{application_id}/feedback/labels", tag = "feedback", params(("application_id" = Name, Path)),
    request_body = NewLabel, responses((status = OK, body = Subject, description = "Its subject.")),
)]
async fn add_label(
    api: GatewayApp,
    _: Answerer,
    PathId(id): PathId<Name>,
    fields: Fields,
) -> Result<Json<Subject>> {
    let NewLabel { name } = fields.parse()?;
    api.catalog.add_review_subject(id, name).await.map(Json)
}

/// How right the model has been, by version and day
#[utoipa::path(
    get, path = "/1/applications/{application_id}/feedback/statistics", tag = "feedback",
    params(("application_id" = Name, Path, example = "objects")),
    responses((status = OK, body = List<Row>, description = "Oldest day first.")),
)]
async fn stats(
    api: App,
    _: OwnStore,
    _: Reader,
    PathId(id): PathId<Name>,
) -> Result<Json<List<Row>>> {
    let rows =
        api.store.read(move |view| statistics::by_day_and_version(view, &view.require(&id)?));
    Ok(Json(List::whole(rows.await?)))
}
