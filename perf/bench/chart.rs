//! The shares of testpmd's rate, as bars.

use std::fmt::{Error, Write};

use crate::report::Share;

/// The width that each letter of a name is given.
const LETTER: f64 = 7.0;
/// The length of a bar that reaches the ceiling.
const FULL: f64 = 440.0;
/// Bars are cut off here. VPP can pass the ceiling, since its replay is cheaper than DPDK's.
const LONGEST: f64 = 1.1;
const TOP: f64 = 50.0;
const ROW: f64 = 36.0;
const BARS: [(&str, &str); 2] = [("Locus", "#1f6feb"), ("VPP", "#8c959f")];

pub(crate) fn draw(shares: &[Share]) -> Result<String, Error> {
    let longest = shares.iter().map(|share| share.work.len()).max().unwrap_or_default();
    let left = 20.0 + LETTER * longest as f64;
    let (width, bottom) = (left + FULL + 50.0, TOP + ROW * shares.len() as f64);
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="white"/>
<text x="10" y="20" font-size="14">Packets a second on one core, as a share of dpdk-testpmd's</text>
"#,
        bottom + 25.0
    );
    for share in [0.0, 0.25, 0.5, 0.75, 1.0] {
        let x = left + FULL * share;
        writeln!(svg, r##"<path d="M{x} {TOP}V{bottom}" stroke="#d0d7de"/>"##)?;
        writeln!(
            svg,
            r#"<text x="{x}" y="{}" text-anchor="middle">{share}</text>"#,
            bottom + 15.0
        )?;
    }
    let legend = BARS.into_iter().chain([("| target", "black")]);
    for ((name, colour), x) in legend.zip([left, left + 60.0, left + 110.0]) {
        writeln!(svg, r#"<text x="{x}" y="40" fill="{colour}" font-weight="bold">{name}</text>"#)?;
    }
    for (share, row) in shares.iter().zip(0..) {
        let top = TOP + ROW * f64::from(row);
        writeln!(svg, r#"<text x="10" y="{}">{}</text>"#, top + 21.0, share.work)?;
        for ((value, (_, colour)), y) in
            [Some(share.locus), share.vpp].into_iter().zip(BARS).zip([top + 4.0, top + 18.0])
        {
            let Some(value) = value.map(|it| it.median) else { continue };
            writeln!(
                svg,
                r#"<rect x="{left}" y="{y}" width="{:.0}" height="13" fill="{colour}"/>"#,
                FULL * value.min(LONGEST)
            )?;
            writeln!(
                svg,
                r#"<text x="{}" y="{}" fill="white" font-size="11">{value:.2}</text>"#,
                left + 4.0,
                y + 11.0
            )?;
        }
        if let Some(target) = share.target {
            writeln!(
                svg,
                r#"<path d="M{:.0} {}v19" stroke="black" stroke-width="2"/>"#,
                left + FULL * target,
                top + 1.0
            )?;
        }
    }
    Ok(svg + "</svg>\n")
}
