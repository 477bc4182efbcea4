//! A simulation as one HTML file, with its plots drawn in SVG.

use super::Report;
use super::timeline::Point;

const WIDTH: f64 = 480.0;
const HEIGHT: f64 = 200.0;

/// A figure for one point of a timeline, given how many seconds the point covers.
type Measure = fn(&Point, f64) -> f64;

const PLOTS: [(&str, Measure); 4] = [
    ("Origin fetches a second", |point, seconds| point.origin_fetches as f64 / seconds),
    ("Requests in flight on the busiest cache", |point, _| point.peak_load as f64),
    ("Mean latency, ms", |point, _| {
        1000.0 * point.latency_seconds_sum / point.requests.max(1) as f64
    }),
    ("Overflow, % of requests", |point, _| {
        100.0 * point.overflows as f64 / point.requests.max(1) as f64
    }),
];

impl Report {
    pub fn html(&self) -> String {
        let table: String = (self.rows().iter().enumerate())
            .map(|(number, row)| {
                let (tag, key) = match number.checked_sub(1) {
                    Some(n) => ("td", format!("<i style=\"background:{}\"></i>", colour(n))),
                    None => ("th", String::new()),
                };
                let cell = |(n, text): (usize, &String)| {
                    format!("<{tag}>{}{}</{tag}>", if n == 0 { &key } else { "" }, escape(text))
                };
                format!("<tr>{}</tr>\n", row.iter().enumerate().map(cell).collect::<String>())
            })
            .collect();
        let plots: String =
            PLOTS.iter().map(|&(title, measure)| self.plot(title, measure)).collect();
        let savings: String = self
            .savings()
            .iter()
            .map(|sentence| format!("<p>{}</p>\n", escape(sentence)))
            .collect();
        let (style, headline, model) =
            (include_str!("report.css"), escape(&self.headline()), escape(&self.model));
        format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\
             <title>limpet simulate</title>\n\
             <style>{style}</style>\n<h1>{headline}</h1><p>{model}</p>\n<div><table>\n{table}</table></div>\n{savings}<main>{plots}</main></html>\n"
        )
    }

    fn plot(&self, title: &str, measure: Measure) -> String {
        let series: Vec<Vec<(f64, f64)>> = (self.results.iter())
            .map(|outcome| {
                let (step, points) = (outcome.timeline.seconds_per_point, &outcome.timeline.points);
                // The last point is only partly filled, so its rates would dip.
                let whole = points.iter().take(points.len().max(2) - 1).enumerate();
                whole.map(|(n, point)| ((n as f64 + 0.5) * step, measure(point, step))).collect()
            })
            .collect();
        let extent = |pick: fn(&(f64, f64)) -> f64| {
            axis(series.iter().flatten().map(pick).fold(0.0, f64::max))
        };
        let (times, values) = (extent(|point| point.0), extent(|point| point.1));
        let x = |time: f64| WIDTH * time / times[times.len() - 1];
        let y = |value: f64| HEIGHT * (1.0 - value / values[values.len() - 1]);

        let mut drawing = String::new();
        for &value in &values {
            let y = y(value);
            drawing += &format!(
                "<path d=\"M0 {y:.1}H{WIDTH}\"/><text x=\"-6\" y=\"{y:.1}\" dy=\"4\" \
                 text-anchor=\"end\">{}</text>",
                value as f32
            );
        }
        for &time in &times {
            drawing += &format!(
                "<text x=\"{:.1}\" y=\"{HEIGHT}\" dy=\"18\" text-anchor=\"middle\">{} s</text>",
                x(time),
                time as f32
            );
        }
        for (n, line) in series.iter().enumerate().rev() {
            let points: String = line
                .iter()
                .map(|&(time, value)| format!("{:.1},{:.1} ", x(time), y(value)))
                .collect();
            drawing += &format!("<polyline stroke=\"{}\" points=\"{points}\"/>", colour(n));
        }
        let frame = format!("-50 -10 {} {}", WIDTH + 75.0, HEIGHT + 36.0);
        format!(
            "<figure><figcaption>{title}</figcaption><svg role=\"img\" aria-label=\"{title}\" \
             viewBox=\"{frame}\">{drawing}</svg></figure>\n"
        )
    }
}

/// Round ticks from 0 to at least `largest`.
fn axis(largest: f64) -> Vec<f64> {
    let largest = if largest > 0.0 { largest } else { 1.0 };
    let power = 10f64.powf((largest / 5.0).log10().floor());
    let step = power
        * [1.0, 2.0, 5.0].into_iter().find(|step| step * power * 6.0 >= largest).unwrap_or(10.0);
    (0..=(largest / step).ceil() as u32).map(|n| f64::from(n) * step).collect()
}

fn colour(number: usize) -> String {
    format!("hsl({} 65% 48%)", (200 + number * 137) % 360)
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}
