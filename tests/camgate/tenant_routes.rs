//! A tenant serves only its own routes, and says why it refuses the others.

use crate::support::*;

/// What a tenant may be sent besides a GET. These change no record of a gateway.
const OWN: [&str; 10] = [
    "/1/status/problems",
    "/1/token",
    "/1/gateways/{gateway_id}/origin",
    "/1/models",
    "/1/keys",
    "/1/search",
    "/1/gateways/{gateway_id}/desired",
    "/1/gateways/{gateway_id}/uploads",
    "/1/gateways/{gateway_id}/event/time_bound_media_upload",
    "/1/applications/{application_id}/feedback/pending",
];

#[test]
fn a_tenant_refuses_every_change_that_is_not_its_own_and_what_only_a_gateway_has() {
    let broker = Broker::start();
    let tenant = tenant(broker.port, "");
    let document = tenant.get("/openapi.json").ok();
    for (path, operations) in document["paths"].as_object().unwrap() {
        let address = path.replace(['{', '}'], "");
        for method in operations.as_object().unwrap().keys().filter(|it| *it != "get") {
            let reply = tenant.request(method.to_uppercase().parse().unwrap(), &address).reply();
            let is_refused = reply.status == 409 && reply.text().contains("this is a tenant");
            assert_eq!(is_refused, !OWN.iter().any(|it| path.starts_with(it)), "{method} {path}");
        }
    }
    for path in ["networkCameras", "sources", "batches", "clusters", "triggers", "embeddings"] {
        tenant.get(&format!("/1/{path}")).refused(409, "this is a tenant");
    }
    assert_eq!(tenant.status()["cameras"], json!({}));
}
