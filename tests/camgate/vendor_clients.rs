//! Programs that others wrote, against the gateway.

use std::net::IpAddr;

use crate::support::*;

#[test]
fn cogniacs_python_client_works_unmodified() {
    let daemon = Daemon::with("[auth]\nopen_ingest = ['127.0.0.1']");
    python("vendor_client.py")
        .args([&daemon.url, ADMIN_KEY])
        .arg(ASSETS.join("samples/astronaut.png"))
        .succeeds();
}

#[test]
fn cogniacs_edgeflow_calls_do_what_they_say() {
    let broker = Broker::start();
    let tenant = tenant(broker.port, "");
    wait_until("the tenant listens", || tenant.status()["receiver"]["connected"] == true);
    let gateway = gateway(broker.port, "media = 'none'\ninterval = '1h'");
    python("edgeflow_client.py")
        .args([&gateway.url, &tenant.url, ADMIN_KEY])
        .arg(ASSETS.join("samples/astronaut.png"))
        .succeeds();
}

#[test]
fn a_deepstack_client_gets_the_models_own_labels_and_nothing_is_stored() {
    let daemon = Daemon::start();
    let camera = daemon.new_key(json!({"name": "frigate", "role": "camera"})).key.unwrap();
    let (anonymous, cup) = (daemon.with_key(None), sample("coffee"));
    for route in ["/v1/vision/detection", "/v1/vision/custom/yolox-nano"] {
        let reply =
            anonymous.form(route, &[("api_key", &camera), ("min_confidence", "0.001")], &cup).ok();
        let confidences: Vec<_> =
            reply["predictions"].list().iter().map(|it| it["confidence"].number()).collect();
        assert!(
            reply["success"] == true
                && confidences.len() > 20
                && confidences.is_sorted_by(|a, b| a >= b)
        );
        assert!(reply["predictions"].each("/label").contains(&"dining table"));
    }
    let as_frigate = "/v1/vision/detection?max_predictions=20";
    let capped = daemon.form(as_frigate, &[("min_confidence", "0.001")], &cup).ok();
    assert_eq!(capped["predictions"].list().len(), 20);
    for base in ["/v1/status", "/v1/server/status"] {
        for route in ["ping", "version"] {
            let reply = anonymous.get(&format!("{base}/{route}")).ok();
            assert_eq!(reply["message"], env!("CARGO_PKG_VERSION"));
        }
        let update = anonymous.get(&format!("{base}/updateavailable")).ok();
        assert_eq!([&update["success"], &update["updateAvailable"]], [true, false]);
    }
    let person = daemon.form("/v1/vision/detection", &[], &PERSON).ok()["predictions"][0].take();
    assert_box_near(
        &json!({"x0": person["x_min"], "y0": person["y_min"], "x1": person["x_max"], "y1": person["y_max"]}),
        PERSON_BOX,
        12.0,
    );
    assert_eq!(
        daemon.send("/v1/vision/custom/list", b"").ok(),
        json!({"success": true, "models": ["yolox-nano"]})
    );

    for (reply, status, cause) in [
        (anonymous.form("/v1/vision/detection", &[("api_key", "")], &cup), 401, "needs a key"),
        (daemon.form("/v1/vision/custom/other", &[], &cup), 404, "no model `other`"),
        (daemon.form("/v1/vision/detection", &[], b"words"), 415, "text"),
    ] {
        let body = reply.is(status).json();
        assert_eq!(body["success"], false);
        assert_has(body["error"].text(), cause);
    }
    daemon.assert_stores_nothing();
}

#[test]
fn a_caller_that_is_refused_shows_in_the_status_until_it_is_let_in() {
    let daemon = Daemon::start();
    let detect = |client: &Client| client.form("/v1/vision/detection", &[], &blank());
    let anonymous = daemon.with_key(None);
    detect(&anonymous).is(401);
    let status = daemon.status();
    assert_eq!(status["refused_callers"].each("/address"), ["127.0.0.1"]);
    assert_eq!(status["problems"], json!([]), "one refusal is how Basic begins");

    detect(&anonymous).is(401);
    detect(&daemon.with_key(Some("mistyped"))).is(401);
    let printed = daemon.cli(&["status"]).succeeds();
    assert_has(&printed, "127.0.0.1 at /v1/vision/detection (3 in a row): the key is wrong");
    assert_has(&printed, "add its address to auth.open_ingest");
    detect(&daemon).ok();
    let status = daemon.status();
    assert_eq!([&status["refused_callers"], &status["problems"]], [&json!([]); 2]);

    for host in 2..50 {
        let builder = reqwest::blocking::Client::builder().no_proxy().tls_certs_only([]);
        let client = builder.local_address(IpAddr::from([127, 0, 0, host])).build().unwrap();
        client.get(format!("{}/1/media", daemon.url)).reply().is(401);
    }
    let callers = daemon.status()["refused_callers"].take();
    assert_eq!((callers.list().len(), callers[0]["address"].text()), (32, "127.0.0.49"));
}
