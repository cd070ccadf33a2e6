//! The ratios as bars on a logarithmic scale.

use crate::report::Ratio;

pub(crate) fn ratios(ratios: &[Ratio]) -> String {
    let (height, x) =
        (70 + 28 * ratios.len(), |ratio: f64| 500.0 + 100.0 * ratio.clamp(0.1, 20_000.0).log10());
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='1000' height='{height}' font-family='sans-serif' font-size='13'>\n\
         <rect width='100%' height='100%' fill='white'/>\n\
         <text x='12' y='22' font-weight='bold'>Times better than the peer; the black mark is the target</text>\n"
    );
    for power in [1.0, 10.0, 100.0, 1000.0, 10_000.0] {
        let (x, bottom) = (x(power), height - 26);
        svg += &format!(
            "<path d='M{x} 34V{bottom}' stroke='#ccc'/><text x='{x}' y='{}' text-anchor='middle'>{power}×</text>\n",
            bottom + 16
        );
    }
    for (row, Ratio { work, measured, target }) in ratios.iter().enumerate() {
        let (y, colour) = (52 + 28 * row, if measured >= target { "#2a7f62" } else { "#c8553d" });
        let (one, end, mark) = (x(1.0), x(*measured), x(*target));
        svg += &format!(
            "<text x='12' y='{0}'>{work}</text><path d='M{one} {y}H{end:.1}' stroke='{colour}' stroke-width='16'/>\
             <path d='M{mark:.1} {1}v24' stroke='black' stroke-width='2'/><text x='{2:.1}' y='{0}'>{measured:.2}×</text>\n",
            y + 5,
            y - 12,
            end.max(mark).max(one) + 8.0,
        );
    }
    svg + "</svg>\n"
}
