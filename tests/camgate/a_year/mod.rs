//! A year in minutes: all that befalls a gateway and its tenant, in a seeded order, on small disks.
//!
//! `YEAR_SEEDS=1..100` runs other seeds than the usual few. Odd seeds have the embedded tenant and even
//! ones PostgreSQL, and two of each four have `media/` on a disk of its own.
//!
//! Tests start in the order of their names, and this long one is named to start early.

mod facts;
mod site;

mod privileged {
    use std::{ops::RangeInclusive, thread};

    use parking_lot::Mutex;
    use rand::{RngExt, seq::IndexedRandom};

    use super::site::Site;
    use crate::support::*;

    const STEPS: usize = 60;
    const YEARS_AT_ONCE: usize = 4;

    /// Something that can happen, and how often.
    type Event = (&'static str, u32, fn(&mut Site));

    const EVENTS: [Event; 17] = [
        ("upload", 14, Site::upload),
        ("label", 6, Site::label),
        ("delete", 3, Site::delete),
        ("settle", 2, Site::settle),
        ("cut or mend the line", 3, Site::toggle_line),
        ("kill the gateway", 2, Site::kill_gateway),
        ("kill the tenant", 2, Site::kill_tenant),
        ("kill the broker", 1, Site::kill_broker),
        ("move the clock", 2, Site::move_clock),
        ("fill or clear a disk", 3, Site::toggle_filler),
        ("start with a disk missing", 1, Site::start_without_disk),
        ("damage and repair", 2, Site::damage_and_repair),
        ("rename", 1, Site::rename),
        ("back up the gateway", 2, Site::back_up_gateway),
        ("restore the gateway", 1, Site::restore_gateway),
        ("back up the tenant", 2, Site::back_up_tenant),
        ("restore the tenant", 1, Site::restore_tenant),
    ];

    fn seeds() -> RangeInclusive<u64> {
        // Two seeds have both tenants and both layouts of the disks.
        let Ok(text) = std::env::var("YEAR_SEEDS") else { return 1..=scaled(4).max(2) };
        let (first, last) = text.split_once("..").unwrap_or((&text, &text));
        first.parse().unwrap()..=last.parse().unwrap()
    }

    fn live_a_year(seed: u64) {
        let (mut site, mut random) = (Site::new(seed), seeded(seed));
        for _ in 0..STEPS {
            let (name, _, happen) = EVENTS.choose_weighted(&mut random, |event| event.1).unwrap();
            site.diary.push(name);
            happen(&mut site);
            thread::sleep(std::time::Duration::from_millis(random.random_range(0..250)));
        }
        site.take_stock();
    }

    #[test]
    #[ignore = "needs root"]
    fn whatever_was_acknowledged_is_on_the_tenant_or_deleted_or_counted_as_lost() {
        let (waiting, failed) = (Mutex::new(seeds()), Mutex::new(Vec::new()));
        let next_seed = || waiting.lock().next();
        let live_years = || {
            while let Some(seed) = next_seed() {
                let year = thread::Builder::new()
                    .name(format!("seed {seed}"))
                    .spawn(move || live_a_year(seed));
                // The daemons' logs are long, so the cause is repeated at the very end.
                if let Err(panic) = year.unwrap().join() {
                    let cause = panic.downcast_ref::<String>().map(String::as_str);
                    let cause = cause.or(panic.downcast_ref::<&str>().copied()).unwrap_or_default();
                    failed.lock().push(format!("seed {seed}: {cause:.1500}"));
                }
            }
        };
        thread::scope(|scope| (0..YEARS_AT_ONCE).for_each(|_| drop(scope.spawn(live_years))));
        let failed = failed.into_inner();
        assert!(failed.is_empty(), "{}", failed.join("\n"));
    }
}
