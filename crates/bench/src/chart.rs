//! The headline figures as bars, in SVG.

use crate::report::Cell;

const PANELS: [(&str, &str); 6] = [
    ("Memory: idle", "Memory per idle connection"),
    ("Unicast: CPU", "CPU per unicast message"),
    ("Broadcast: CPU", "CPU per broadcast delivery"),
    ("Login: CPU", "CPU per login"),
    ("At 10,000 a second: median latency", "Median latency"),
    ("Client to service: CPU", "CPU per client-to-service message"),
];

pub fn draw(cells: &[Cell]) -> String {
    let panels = PANELS.map(|(measure, title)| {
        (title, Vec::from_iter(cells.iter().filter(|cell| cell.measure == measure)))
    });
    let panels: Vec<_> = panels.into_iter().filter(|(_, cells)| !cells.is_empty()).collect();
    let height = panels.len().div_ceil(2) * PANEL_HEIGHT + 36;
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 880 {height}" font-family="sans-serif" font-size="13" fill="#1f2937">
<rect width="100%" height="100%" rx="8" fill="#fff"/>
<text x="20" y="{}" fill="#6b7280">Shorter is better. All of a system's servers are counted in its CPU.</text>
"##,
        height - 14
    );
    for (index, (title, cells)) in panels.iter().enumerate() {
        let (x, y) = (20 + index % 2 * 440, 30 + index / 2 * PANEL_HEIGHT);
        svg += &format!("<text x=\"{x}\" y=\"{y}\" font-weight=\"bold\">{title}</text>\n");
        let longest = cells.iter().map(|cell| cell.median).fold(f64::EPSILON, f64::max);
        for (row, Cell { system, median, unit, .. }) in cells.iter().enumerate() {
            let (y, width) = (y + 22 * (row + 1), (220.0 * median / longest).max(1.0));
            let (colour, digits) = (
                if system == "Trunkline" { "#0f766e" } else { "#b6bec9" },
                if *median < 10.0 { 2 } else { 0 },
            );
            svg += &format!(
                r#"<text x="{x}" y="{y}">{system}</text><rect x="{}" y="{}" width="{width:.0}" height="15" rx="2" fill="{colour}"/><text x="{:.0}" y="{y}">{median:.digits$} {unit}</text>
"#,
                x + 100,
                y - 12,
                (x + 106) as f64 + width
            );
        }
    }
    svg + "</svg>\n"
}

const PANEL_HEIGHT: usize = 130;
