//! Prometheus's text format, written directly: the `prometheus` crate would first build a dozen
//! allocations for each of half a million lines.

use std::fmt::{self, Display, Write};

use crate::telemetry::Counter;

/// A metric, of which each `T` has some series.
pub struct Family<T> {
    name: &'static str,
    kind: &'static str,
    help: &'static str,
    add: fn(&T, &mut Series),
}

/// Collects the lines of one family that share their first labels.
pub struct Series<'a> {
    name: &'static str,
    labels: &'a Labels,
    text: String,
}

/// Labels as they stand between the braces.
#[derive(Clone, Default)]
pub struct Labels(String);

impl<T> Family<T> {
    pub const fn gauge(name: &'static str, help: &'static str, add: fn(&T, &mut Series)) -> Self {
        Self { name, kind: "gauge", help, add }
    }

    pub const fn counter(name: &'static str, help: &'static str, add: fn(&T, &mut Series)) -> Self {
        Self { name, kind: "counter", help, add }
    }

    pub const fn histogram(
        name: &'static str,
        help: &'static str,
        add: fn(&T, &mut Series),
    ) -> Self {
        Self { name, kind: "histogram", help, add }
    }

    pub fn heading(&self) -> String {
        let Self { name, kind, help, .. } = self;
        format!("# HELP {name} {help}\n# TYPE {name} {kind}\n")
    }

    pub fn lines(&self, subject: &T, labels: &Labels) -> String {
        let mut series = Series { name: self.name, labels, text: String::new() };
        (self.add)(subject, &mut series);
        series.text
    }
}

impl Series<'_> {
    pub fn value(&mut self, value: impl Into<f64>) {
        self.labelled(&[], value.into());
    }

    pub fn count(&mut self, counter: &Counter) {
        self.labelled(&[], counter.get());
    }

    /// One series for each value of `label`.
    pub fn counts<'c>(
        &mut self,
        label: &str,
        counters: impl IntoIterator<Item = (&'static str, &'c Counter)>,
    ) {
        for (value, counter) in counters {
            self.labelled(&[(label, value)], counter.get());
        }
    }

    pub fn labelled(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.line("", labels, value);
    }

    /// `buckets` are upper bounds, each with its own count. The last bound is `+Inf`.
    pub fn histogram<'b>(&mut self, buckets: impl Iterator<Item = (&'b str, u64)>, sum: f64) {
        let mut total = 0;
        for (bound, count) in buckets {
            total += count;
            self.line("_bucket", &[("le", bound)], total);
        }
        self.line("_sum", &[], sum);
        self.line("_count", &[], total);
    }

    fn line(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        self.text.extend([self.name, suffix, "{", &self.labels.0]);
        for (label, value) in labels {
            self.text.push(',');
            push_label(&mut self.text, label, value);
        }
        let _infallible: fmt::Result = writeln!(self.text, "}} {value}");
    }
}

impl Labels {
    pub fn with(mut self, label: &str, value: &str) -> Self {
        if !self.0.is_empty() {
            self.0.push(',');
        }
        push_label(&mut self.0, label, value);
        self
    }
}

fn push_label(text: &mut String, label: &str, value: &str) {
    text.extend([label, "=\""]);
    for character in value.chars() {
        match character {
            '\\' | '"' => text.extend(['\\', character]),
            '\n' => text.push_str("\\n"),
            _ => text.push(character),
        }
    }
    text.push('"');
}
