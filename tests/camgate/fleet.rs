//! The tenant on PostgreSQL and S3, as they are really set up.

use std::fs;

use crate::{search::is, support::*};

fn receiver(broker: &Broker, postgres: &Postgres, address: &str) -> Daemon {
    let stores = postgres.tenant_config_at(address);
    Daemon::stopped("tenant", &sync_config(broker.port, "unused", &stores))
}

fn problems(tenant: &Daemon) -> String {
    tenant.status()["receiver"]["problems"].to_string()
}

fn add_picture(gateway: &Daemon, number: u32) -> String {
    let media = gateway.send("/1/subjects/cat/media", &unique(&PERSON, number)).ok();
    media["media_id"].text().into()
}

fn stored_ids(postgres: &Postgres) -> Vec<Value> {
    postgres.rows("SELECT to_json(id) FROM acme.media ORDER BY id")
}

#[test]
fn postgresql_is_verified_against_a_private_authority() {
    let ((postgres, pki), broker) = (Postgres::with_tls(), Broker::start());
    let elsewhere = tempfile::tempdir().unwrap();
    let (ours, other) = (pki.path("ca.pem"), Pki::new(elsewhere.path()).path("ca.pem"));
    let port = postgres.port;
    // The certificate is for 127.0.0.1, and not for localhost.
    let url = |host: &str, query: &str| {
        format!("postgres://camgate:hunter2?@{host}:{port}/postgres?{query}")
    };

    for address in [
        url("127.0.0.1", &format!("sslmode=verify-full&sslrootcert={ours}")),
        url("127.0.0.1", &format!("sslrootcert={}&connect_timeout=5", ours.replace('/', "%2F"))),
        url("127.0.0.1", &format!("sslmode=require&sslrootcert={ours}")),
        url("localhost", &format!("sslmode=verify-ca&sslrootcert={ours}")),
        format!(
            "host=127.0.0.1 sslmode = verify-full port={port} sslrootcert='{ours}' user=camgate \
             dbname=postgres password='a sslmode=disable'"
        ),
    ] {
        let _tenant = receiver(&broker, &postgres, &address).started();
        let encrypted = "SELECT to_json(bool_and(ssl)) FROM pg_stat_ssl \
                         JOIN pg_stat_activity USING (pid) WHERE application_name = 'camgate'";
        assert_eq!(postgres.rows(encrypted), [true], "{address}");
    }

    for (host, query, expected) in [
        ("localhost", format!("sslmode=verify-full&sslrootcert={ours}"), "subjectAltName"),
        ("localhost", format!("sslmode=require&sslrootcert={ours}"), "subjectAltName"),
        ("127.0.0.1", "sslmode=verify-full".into(), "certificate as sslrootcert"),
        ("127.0.0.1", "sslmode=require".into(), "UnknownIssuer"),
        ("localhost", format!("sslmode=verify-ca&sslrootcert={other}"), "invalid peer certificate"),
        ("127.0.0.1", "sslmode=verify-ca".into(), "needs your own authority"),
        ("127.0.0.1", "sslmode=verify_full".into(), "sslmode must be verify-full"),
        ("127.0.0.1", format!("sslmode=prefer&sslrootcert={ours}"), "sslrootcert needs"),
        ("127.0.0.1", format!("sslrootcrt={ours}"), "did you mean `sslrootcert`?"),
        ("127.0.0.1", "sslrootcert=absent.pem".into(), "sslrootcert: absent.pem"),
        ("127.0.0.1", "hunter2=1".into(), "write it like"),
    ] {
        let message = receiver(&broker, &postgres, &url(host, &query)).cli(&["tenant"]).fails();
        assert_has(&message, "tenant.database: ");
        assert_has(&message, expected);
        assert!(!message.contains("hunter2"), "{message}");
    }
}

#[test]
fn receivers_work_through_pgbouncer_in_session_and_transaction_mode() {
    for pool_mode in ["session", "transaction"] {
        let (postgres, broker) = (Postgres::start(), Broker::start());
        let bouncer = PgBouncer::before(&postgres, pool_mode);
        // They start together, and so race to create the tables.
        let tenants = std::thread::scope(|scope| {
            let start = || receiver(&broker, &postgres, &bouncer.url).started();
            [scope.spawn(start), scope.spawn(start)].map(|thread| thread.join().unwrap())
        });
        let gateway = gateway(broker.port, "media = 'all'");
        gateway.process(&PERSON);
        let doomed = add_picture(&gateway, 1);
        gateway.wait_synced();
        gateway.delete(&format!("/1/media/{doomed}")).is(204);
        let desired = json!({"subjects": [{"subject_uid": "dock"}]});
        tenants[0].post("/1/gateways/line-1/desired", desired).ok();
        wait_until("the state arrives", || gateway.get("/1/subjects/dock").status == 200);
        gateway.wait_synced();

        assert_same(&gateway.contents(), &postgres.contents());
        wait_until("the object is deleted", || files_in(&postgres.objects()).len() == 1);
        for tenant in &tenants {
            assert!(!tenant.log().contains("WARN"), "{}", tenant.log());
        }
    }
}

#[test]
fn tables_of_format_1_are_migrated_and_those_of_a_later_release_are_refused() {
    let (postgres, broker) = (Postgres::start(), Broker::start());
    let format_1 = fs::read_to_string(project().join("src/tenant/fleet/schema.sql")).unwrap();
    postgres.run(&format!("CREATE SCHEMA acme; SET search_path = acme; {format_1}"));
    postgres.run("INSERT INTO acme.subjects VALUES ('old', 'kept', '{}')");
    assert_eq!(postgres.rows("SELECT version FROM acme.format"), [1]);

    let mut tenant = tenant(broker.port, &postgres.tenant_config());
    tenant.restart();
    let gateway = gateway(broker.port, "");
    gateway.process(&PERSON);
    gateway.wait_synced();
    assert_same(&gateway.contents(), &postgres.contents());
    assert_eq!(postgres.rows("SELECT version FROM acme.format"), [5]);
    assert_eq!(postgres.rows("SELECT count(*) FROM acme.subjects WHERE id = 'kept'"), [1]);
    postgres.run("DELETE FROM acme.subjects WHERE id = 'kept'");

    // Format 4 did not know a picture's camera, or when an association's picture was taken.
    let filter = json!({"AND": [is("input_subject_uid", "eq", "camera"), is("subject_uid", "eq", "person")]});
    let found =
        |tenant: &Daemon| tenant.post("/1/search", json!({"filter": filter})).ok()["data"].take();
    let before = found(&tenant);
    tenant.stop();
    postgres.run(
        "SET search_path = acme; DROP TABLE deleted; UPDATE format SET version = 4;
         ALTER TABLE associations DROP input_subject, DROP taken_at, DROP place_taken;
         UPDATE associations SET record = record - 'input_subject' - 'taken_at';
         UPDATE media SET record = record - 'input_subject'",
    );
    tenant.run();
    assert_eq!((before.list().len(), found(&tenant)), (1, before.clone()));

    tenant.stop();
    postgres.run("UPDATE acme.format SET version = 99");
    assert_has(&tenant.cli(&["tenant"]).fails(), "its tables are in format 99");
}

#[test]
fn a_page_reads_few_rows_of_a_large_table() {
    let (postgres, broker) = (Postgres::start(), Broker::start());
    let mut tenant = tenant(broker.port, &postgres.tenant_config());
    let gateway = gateway(broker.port, "");
    let rule = json!({"rule_id": "bay", "type": "zone", "input_subject": "camera",
                      "subjects": ["person"]});
    gateway.post("/1/rules", rule).ok();
    gateway.process(&PERSON);
    gateway.wait_synced();
    drop(gateway);
    tenant.stop();
    for table in ["media", "associations", "detections", "occurrences"] {
        // Each copy has its number at the end of every id in it.
        let copy = |text: &str| {
            format!(
                r"regexp_replace({text}, '([0-9a-f]{{20}})[0-9a-f]{{12}}', '\1' || lpad(to_hex(n), 12, '0'), 'g')"
            )
        };
        postgres.run(&format!(
            "INSERT INTO acme.{table} (gateway_id, id, record) SELECT gateway_id, {}, {}::jsonb \
             FROM acme.{table}, generate_series(1, 3000) n ON CONFLICT DO NOTHING",
            copy("id"),
            copy("record::text")
        ));
    }
    postgres.run("ANALYZE");

    // A connection reports what it has read when it ends.
    let rows_read = || {
        let others = "SELECT count(*) FROM pg_stat_activity \
                      WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
        wait_until("the connections end", || postgres.rows(others) == [0]);
        let sum = "SELECT sum(seq_tup_read + idx_tup_fetch) FROM pg_stat_user_tables";
        postgres.rows(sum)[0].number()
    };
    let before = rows_read();
    tenant.run();
    for list in [
        "/1/media/all/recent?",
        "/1/subjects/person/media?",
        "/1/subjects/person/media?sort=probability&reverse=true&",
        "/1/subjects/person/detections?",
        "/1/applications/objects/detections?",
        "/1/occurrences?",
        "/1/occurrences?rule_id=bay&reverse=true&",
    ] {
        let first = tenant.get(&format!("{list}limit=10")).ok();
        assert_eq!(tenant.get(first["paging"]["next"].text()).ok()["data"].list().len(), 10);
    }
    let of_another = tenant.get("/1/occurrences?gateway_id=line-2").ok();
    assert_eq!((&of_another["data"], &of_another["paging"]["next"]), (&json!([]), &Value::Null));
    tenant.stop();
    let read = rows_read() - before;
    assert!((140.0..1000.0).contains(&read), "{read} rows");
}

#[test]
fn s3_holds_the_bytes_and_a_refused_delete_blocks_no_events() {
    let (postgres, broker, s3) = (Postgres::start(), Broker::start(), S3::start());
    let mut tenant = s3.tenant(&broker, &postgres);
    let gateway = gateway(broker.port, "media = 'all'");
    // Over 10 MiB, an object goes up in parts.
    let mut large = PERSON.to_vec();
    large.resize(11 << 20, 0);
    let doomed = gateway.send("/1/media", &large).ok()["media_id"].take();
    gateway.wait_synced();
    let key = format!("camgate/acme/line-1/{}.jpg", doomed.text());
    assert_eq!(s3.keys(), [key.as_str()]);
    assert_eq!(md5(&s3.object(&key)), md5(&large));
    assert_eq!(md5(&tenant.get(&format!("/1/media/{}/file", doomed.text())).bytes()), md5(&large));

    s3.deny_deletes();
    gateway.delete(&format!("/1/media/{}", doomed.text())).is(204);
    let later = add_picture(&gateway, 1);
    gateway.wait_synced();
    assert_eq!(stored_ids(&postgres), [later.as_str()]);
    wait_until("it is a problem", || problems(&tenant).contains("deleted media (1 waiting)"));
    assert_eq!(s3.keys().len(), 2);

    tenant.restart();
    s3.allow_deletes();
    wait_until("the object goes", || s3.keys() == [format!("camgate/acme/line-1/{later}.jpg")]);
    wait_until("the problem goes", || problems(&tenant) == "[]");
}

#[test]
fn media_that_comes_back_is_not_taken_by_the_late_delete_of_its_old_object() {
    let (postgres, mut broker) = (Postgres::start(), Broker::stopped());
    let _tenant = tenant(broker.port, &postgres.tenant_config());
    let gateway = gateway(broker.port, "media = 'all'");
    let id = add_picture(&gateway, 1);
    postgres.run(&format!(
        "INSERT INTO acme.discarded_objects VALUES ('acme/line-1/{id}.jpg', 'infinity')"
    ));
    broker.run();
    gateway.wait_synced();

    postgres.run("UPDATE acme.discarded_objects SET due_at = now()");
    wait_until("the old object is deleted", || {
        postgres.rows("SELECT count(*) FROM acme.discarded_objects") == [0]
    });
    assert_same(&gateway.contents(), &postgres.contents());
}

#[test]
fn events_arrive_while_s3_hangs_and_the_files_follow() {
    let (postgres, broker, s3) = (Postgres::start(), Broker::start(), S3::start());
    let tenant = s3.tenant(&broker, &postgres);
    let gateway = gateway(broker.port, "media = 'all'");
    let doomed = add_picture(&gateway, 0);
    gateway.wait_synced();

    s3.hang();
    gateway.delete(&format!("/1/media/{doomed}")).is(204);
    let mut ids = Vec::new();
    for number in 1..=3 {
        ids.push(add_picture(&gateway, number));
        wait_until("its record arrives", || stored_ids(&postgres) == ids);
    }
    wait_until("both are problems", || {
        problems(&tenant).matches("object storage does not answer").count() == 2
    });
    assert_ne!(gateway.sync()["backlog_files"], 0);

    s3.resume();
    gateway.wait_synced();
    let keys: Vec<_> = ids.iter().map(|id| format!("camgate/acme/line-1/{id}.jpg")).collect();
    wait_until("the bucket is right", || s3.keys() == keys);
    wait_until("the problems go", || problems(&tenant) == "[]");
}
