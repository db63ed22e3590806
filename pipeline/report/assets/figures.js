// Draws the figures of `plots_page`, in order.
document.querySelectorAll(".plot").forEach((target, at) => plot(target, DATA[at].data, DATA[at].layout));
