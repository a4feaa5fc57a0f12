//! A share between 0 and 1, written as 0.25, 25% or 1/4.

use std::str::FromStr;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Fraction(f64);

impl Fraction {
    pub(crate) fn share(self) -> f64 {
        self.0
    }

    /// This share of `count`, rounded down.
    pub(crate) fn of(self, count: u64) -> u64 {
        // The epsilon keeps a whole result from being rounded down: in binary floating point, 0.29
        // times 100 is 28.999...
        (self.0 * count as f64 + 1e-6) as u64
    }
}

impl FromStr for Fraction {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let (numerator, denominator) = text
            .strip_suffix('%')
            .map(|numerator| (numerator, "100"))
            .or(text.split_once('/'))
            .unwrap_or((text, "1"));
        match (
            numerator.trim().parse::<f64>(),
            denominator.trim().parse::<f64>(),
        ) {
            (Ok(numerator), Ok(denominator))
                if (0.0..=1.0).contains(&(numerator / denominator)) =>
            {
                Ok(Self(numerator / denominator))
            }
            _ => Err("a fraction lies between 0 and 1, and is written 0.25, 25% or 1/4"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Fraction;

    #[test]
    fn all_three_forms_mean_the_same() {
        for text in ["0.29", "29%", "29 %", "29/100", " .29 "] {
            assert_eq!(text.parse::<Fraction>().unwrap().of(100), 29, "{text}");
        }
        assert_eq!("1/3".parse::<Fraction>().unwrap().of(100), 33);
    }

    #[test]
    fn what_is_not_a_share_is_refused() {
        for text in [
            "", "30", "101%", "-0.1", "1/0", "0/0", "nan", "0,3", "1/2/3",
        ] {
            assert!(text.parse::<Fraction>().is_err(), "{text}");
        }
    }
}
