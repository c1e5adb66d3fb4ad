//! Line plots for the docs, written to `target/plots/`.

use plotters::prelude::*;

use crate::Outcome;

const FOLDER: &str = "target/plots";

fn colour(contender: &str) -> RGBColor {
    match contender {
        "unstale" => RGBColor(0, 114, 178),
        "quick_cache" => RGBColor(230, 159, 0),
        "moka" => RGBColor(204, 121, 167),
        _ => RGBColor(110, 110, 110),
    }
}

/// One line for each contender. The points are evenly spaced, and labelled with their sizes.
pub fn lines<const N: usize>(
    file: &str,
    title: &str,
    [across, up]: [&str; 2],
    contenders: [&str; N],
    points: &[(usize, [f64; N])],
) -> Outcome {
    std::fs::create_dir_all(FOLDER)?;
    let path = format!("{FOLDER}/{file}.svg");
    let canvas = SVGBackend::new(&path, (720, 360)).into_drawing_area();
    canvas.fill(&WHITE)?;
    let top = points.iter().flat_map(|(_, values)| *values).fold(0.0, f64::max);
    let mut chart = ChartBuilder::on(&canvas)
        .caption(title, ("sans-serif", 20))
        .margin(10)
        .margin_right(30)
        .x_label_area_size(45)
        .y_label_area_size(55)
        .build_cartesian_2d(0..points.len() - 1, 0.0..top * 1.05)?;
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .label_style(("sans-serif", 15))
        .x_desc(across)
        .y_desc(up)
        .x_label_formatter(&|&index| points[index].0.to_string())
        .y_label_formatter(&|value| format!("{value:.0}"))
        .draw()?;
    for (column, name) in contenders.into_iter().enumerate() {
        let style = colour(name).stroke_width(2);
        let line = points.iter().map(|(_, values)| values[column]).enumerate();
        chart
            .draw_series(LineSeries::new(line, style))?
            .label(name)
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperLeft)
        .label_font(("sans-serif", 15))
        .background_style(WHITE)
        .draw()?;
    Ok(canvas.present()?)
}
