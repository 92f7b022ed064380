//! The OpenAPI document, which is put together from the routes themselves.

use std::sync::Arc;

use axum::{Json, Router, routing::get};
use utoipa::{
    OpenApi, ToSchema,
    openapi::{
        Content, Ref, ResponseBuilder,
        security::{Http, HttpAuthScheme, SecurityScheme},
    },
};
use utoipa_axum::router::OpenApiRouter;

use super::{Api, error::ErrorBody};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "camgate",
        description = "A camera gateway that speaks Cogniac's API. Fields that are shown as JSON \
                       may also come in the query or in a form."
    ),
    security(("key" = [])),
    components(schemas(ErrorBody))
)]
struct Document;

/// The bytes of a file.
#[derive(ToSchema)]
#[schema(value_type = String, format = Binary)]
pub struct Binary(#[expect(dead_code, reason = "only describes a body")] Vec<u8>);

/// A form with a file. The part may have any name, and the JSON fields may come beside it.
#[derive(ToSchema)]
pub struct FileForm {
    #[expect(dead_code, reason = "only describes a body")]
    file: Binary,
}

pub fn with_document(routes: OpenApiRouter<Arc<Api>>) -> Router<Arc<Api>> {
    let (router, mut document) =
        OpenApiRouter::with_openapi(Document::openapi()).merge(routes).split_for_parts();
    let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("key", bearer);
    let failure = ResponseBuilder::new()
        .description("The request failed.")
        .content("application/json", Content::new(Some(Ref::from_schema_name("ErrorBody"))))
        .build();
    for (path, item) in &mut document.paths.paths {
        let operations = [
            ("get", &mut item.get),
            ("post", &mut item.post),
            ("put", &mut item.put),
            ("delete", &mut item.delete),
        ];
        for (method, operation) in operations {
            let Some(operation) = operation else { continue };
            // Handlers' names repeat from module to module, and ids must not.
            operation.operation_id =
                Some(crate::domain::Name::slug(&format!("{method} {path}")).to_string());
            operation
                .responses
                .responses
                .entry("default".into())
                .or_insert_with(|| failure.clone().into());
        }
    }
    let document = Json(
        document
            .to_json()
            .ok()
            .and_then(|json| serde_json::value::RawValue::from_string(json).ok()),
    );
    router.route("/openapi.json", get(document))
}
