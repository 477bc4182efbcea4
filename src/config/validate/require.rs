//! The macro in which the rules are written.

/// Returns a problem at these keys unless the condition holds.
macro_rules! require {
    ($condition:expr, [$($at:expr),*], $($message:tt)+) => {{
        let holds: bool = $condition;
        if !holds {
            return Err($crate::config::problem::Problem::new(&[$(&$at),*], format!($($message)+)));
        }
    }};
}
pub(super) use require;
