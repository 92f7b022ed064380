//! The usual figures for claims that are right or wrong.

use super::matching::Claim;

/// The chance that a right claim has a higher probability than a wrong one. `None` without both.
pub fn auroc(claims: &[Claim]) -> Option<f64> {
    let (right, wrong): (Vec<&Claim>, Vec<&Claim>) = claims.iter().partition(|it| it.is_right);
    let mut wins = 0.0;
    for (right, wrong) in right.iter().flat_map(|a| wrong.iter().map(move |b| (a, b))) {
        wins += f64::from(right.probability.total_cmp(&wrong.probability) as i8 + 1) / 2.0;
    }
    (!right.is_empty() && !wrong.is_empty()).then(|| wins / (right.len() * wrong.len()) as f64)
}

/// As COCO defines it: the mean of the best precision at 101 levels of recall. `wanted` is not 0.
pub fn average_precision(mut claims: Vec<Claim>, wanted: usize) -> f64 {
    claims.sort_by(|a, b| b.probability.total_cmp(&a.probability));
    let (mut best, mut right) = ([0.0f64; 101], 0);
    for (made, claim) in (1..).zip(claims) {
        right += usize::from(claim.is_right);
        let precision = right as f64 / f64::from(made);
        best[..=right * 100 / wanted].iter_mut().for_each(|it| *it = it.max(precision));
    }
    best.iter().sum::<f64>() / best.len() as f64
}

/// The highest rate at which `count` or fewer `of` so many would still be seen one time in twenty.
pub fn upper_bound(count: usize, of: usize) -> f64 {
    let chance_of_so_few = |rate: f64| {
        let (mut logarithm, mut total) = (of as f64 * (1.0 - rate).ln(), 0.0);
        for seen in 0..=count {
            total += logarithm.exp();
            logarithm += ((of - seen) as f64 / (seen + 1) as f64 * rate / (1.0 - rate)).ln();
        }
        total
    };
    let mut rates = (1..1000).map(|thousandths| f64::from(thousandths) / 1000.0);
    rates.find(|rate| chance_of_so_few(*rate) < 0.05).unwrap_or(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn claims(marks: &str) -> Vec<Claim> {
        let claim =
            |(place, mark)| Claim { probability: 1.0 / (place + 1) as f32, is_right: mark == '+' };
        marks.chars().enumerate().map(claim).collect()
    }

    #[test]
    fn figures_are_those_worked_out_by_hand() {
        assert_eq!(auroc(&claims("++-+-")), Some(5.0 / 6.0));
        assert_eq!(auroc(&claims("--")), None);
        // Recall 0 to 0.25 at precision 1, and up to 0.5 at two thirds.
        let expected = (26.0 + 25.0 * 2.0 / 3.0) / 101.0;
        assert!((average_precision(claims("+-+-"), 4) - expected).abs() < 1e-9);
        assert_eq!(
            [(0, 10), (1, 40), (3, 3)].map(|(count, of)| upper_bound(count, of)),
            [0.259, 0.114, 1.0]
        );
    }
}
