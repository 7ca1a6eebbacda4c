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

int shim_eth_link_is_up(uint16_t port)
{
	struct rte_eth_link link;
	int status = rte_eth_link_get_nowait(port, &link);

	return status < 0 ? status : link.link_status == RTE_ETH_LINK_UP;
}

static int raise_flag(uint16_t port, enum rte_eth_event_type event, void *flag, void *details)
{
	__atomic_store_n((bool *)flag, true, __ATOMIC_RELAXED);
	return 0;
}

int shim_eth_watch(uint16_t port, bool *flag)
{
	int status = rte_eth_dev_callback_register(port, RTE_ETH_EVENT_INTR_RESET, raise_flag, flag);

	return status ?: rte_eth_dev_callback_register(port, RTE_ETH_EVENT_INTR_RMV, raise_flag, flag);
}
