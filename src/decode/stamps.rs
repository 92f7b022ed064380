//! When a clip's frames are shown, from timestamps that may start late, repeat, jump or wrap.

/// No codec shows a frame before more than so many that precede it in the file.
pub const MOST_REORDERED: usize = 16;
/// A recorder that waits for motion leaves pauses. A longer one is taken for a clock that was set.
const LONGEST_PAUSE_SECONDS: f64 = 24.0 * 3600.0;

/// Seconds from the first frame, which always rise. `stamps` are in the file's order, and count in
/// `unit`s of a second. `None` if they do not tell frames apart.
pub fn seconds(stamps: &[i64], unit: f64) -> Option<Vec<f64>> {
    let shown = in_shown_order(stamps);
    // Frames with one timestamp share the time until the next.
    let groups: Vec<&[i64]> = shown.chunk_by(|a, b| a == b).collect();
    let step_after = |group: usize| {
        let pause = (groups.get(group + 1)?[0] as f64 - groups[group][0] as f64) * unit;
        (pause > 0.0 && pause <= LONGEST_PAUSE_SECONDS).then(|| pause / groups[group].len() as f64)
    };
    let mut steps: Vec<f64> = (0..groups.len()).filter_map(step_after).collect();
    steps.sort_by(f64::total_cmp);
    let usual_step = *steps.get(steps.len() / 2)?;

    let (mut times, mut now) = (Vec::with_capacity(shown.len()), 0.0f64);
    for (number, group) in groups.iter().enumerate() {
        for _ in *group {
            times.push((now * 1e6).round() / 1e6);
            now += step_after(number).unwrap_or(usual_step);
        }
    }
    Some(times)
}

/// Sorted, but each stretch by itself where the clock goes back.
fn in_shown_order(stamps: &[i64]) -> Vec<i64> {
    let (mut shown, mut stretch_start) = (Vec::with_capacity(stamps.len()), 0);
    for &stamp in stamps {
        let stretch: &[i64] = &shown[stretch_start..];
        let later = stretch.len() - stretch.partition_point(|other| *other <= stamp);
        if later > MOST_REORDERED {
            stretch_start = shown.len();
            shown.push(stamp);
        } else {
            shown.insert(shown.len() - later, stamp);
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_rise_from_zero_whatever_the_clock_does() {
        let tenths = |stamps: &[i64]| seconds(stamps, 0.1);
        assert_eq!(tenths(&[900, 903, 901, 902, 950]).unwrap(), [0.0, 0.1, 0.2, 0.3, 5.0]);
        assert_eq!(tenths(&[0, 0, 10, 10, 20, 20]).unwrap(), [0.0, 0.5, 1.0, 1.5, 2.0, 2.5]);
        assert_eq!(tenths(&[0, 1, 1 << 40, (1 << 40) + 1]).unwrap(), [0.0, 0.1, 0.2, 0.3]);
        let wrapping = Vec::from_iter((80..100).chain(0..5));
        assert_eq!(tenths(&wrapping), tenths(&Vec::from_iter(0..25)));
        assert_eq!(tenths(&[7, 7, 7]), None);
    }
}
