#include "shim.h"

int shim_errno(void)
{
	return rte_errno;
}

uint64_t shim_rdtsc(void)
{
	return rte_rdtsc();
}

struct rte_mbuf *shim_pktmbuf_alloc(struct rte_mempool *pool)
{
	return rte_pktmbuf_alloc(pool);
}

void shim_pktmbuf_free(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}

uint16_t shim_eth_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t room)
{
	return rte_eth_rx_burst(port, queue, mbufs, room);
}

uint16_t shim_eth_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}

int shim_eth_link(uint16_t port, uint32_t *speed)
{
	struct rte_eth_link link;
	int status = rte_eth_link_get_nowait(port, &link);

	if (status < 0)
		return status;
	*speed = link.link_speed == RTE_ETH_SPEED_NUM_UNKNOWN ? 0 : link.link_speed;
	return link.link_status == RTE_ETH_LINK_UP;
}

void shim_pktmbuf_linearize(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_linearize(mbuf);
}

static ssize_t write_log(void *cookie, const char *text, size_t len)
{
	void (*write)(int, const char *, size_t) = cookie;

	write(rte_log_cur_msg_loglevel(), text, len);
	return len;
}

void shim_log_to(void (*write)(int level, const char *text, size_t len))
{
	rte_openlog_stream(fopencookie(write, "w", (cookie_io_functions_t){ .write = write_log }));
}
